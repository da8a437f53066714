"""Testing the ESS, drawing ancestors and copying, for `resample` and for the filter."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._checks.inputs import as_scalar
from jaxresample._checks.require import is_traced, readable, require
from jaxresample._schemes.types import Scheme, Weighted, is_ours
from jaxresample._smc.pieces.order import Sort
from jaxresample._smc.population import Population
from jaxresample._smc.results import Resampled
from jaxresample._types import Key, Particles, PyTree
from jaxresample._xla.control import indices
from jaxresample._xla.derivatives import differentiated_as
from jaxresample._xla.tracing import filters_scale

Threshold = float | Array


def as_threshold(ess_threshold: ArrayLike) -> Threshold:
    """A Python float, unless it is traced."""
    if type(ess_threshold) is float and 0 <= ess_threshold <= 1:
        return ess_threshold
    value = as_scalar(ess_threshold, "ess_threshold")
    require(
        lambda: (value >= 0) & (value <= 1),
        "ess_threshold is a share of the number of particles, so it must be between 0 "
        "and 1. Divide a count by the number of particles.",
    )
    return value if is_traced(value) else float(value)


class Draws(NamedTuple):
    """What a scheme returned, with ancestors that index the particles as given."""

    ancestors: Array
    log_weights: Array | None  # None unless the scheme is a weighted one
    nan_if_invalid: Array | None  # as in `Ordered`


class Resampler(NamedTuple):
    """`resample` on checked arguments, for one way of holding the population."""

    population: Population
    scheme: Scheme
    threshold: Threshold
    num_samples: int
    sort: Sort
    # Whether the weights of a weighted scheme keep the derivative that it gave them.
    scheme_has_derivative: bool = True
    # A filter rescales its weights, so it raises the user's bound instead of capping them.
    in_filter: bool = False

    def __call__(
        self,
        key: Key,
        particles: Particles,
        log_weights: Array,
        ess: Array,
        log_mean: Array,
    ) -> Resampled:
        """``resampled`` is a Python bool if it does not depend on the weights."""
        population = self.population
        due = population.with_auto_axes(lambda ess: self.is_due(lambda: ess))(ess)

        def draw() -> Weighted:
            draws = self.draw(key, particles, log_weights)
            return weigh_draws(
                population, draws, log_weights, log_mean, self.scheme_has_derivative
            )

        kept = Weighted(indices(len(log_weights)), log_weights)
        particles, drawn = population.resample_if(due, draw, particles, kept)
        return Resampled(particles, drawn.log_weights, drawn.ancestors, cast(Array, due))

    def is_due(self, find_ess: Callable[[], Array]) -> Array | bool:
        """Whether to resample. A threshold of 0 or 1 decides that without the ESS."""
        if not is_traced(self.threshold) and self.threshold in (0, 1):
            return bool(self.threshold == 1)
        ess = readable(find_ess())
        share = self.threshold
        if isinstance(share, Array):
            share = share.astype(ess.dtype)
        # Negated, so that a NaN resamples.
        return (share >= 1) | ((share > 0) & ~(ess >= share * self.population.size))

    def draw(self, key: Key, particles: Particles, log_weights: Array) -> Draws:
        """Runs the user's ``order`` and ``scheme``."""
        ordered = self.sort(particles, log_weights)
        with filters_scale(self.in_filter):
            drawn = self.population.draw(
                self.scheme, key, ordered.log_weights, self.num_samples
            )
        _require_draw(drawn, self.num_samples)
        ancestors, new = drawn if isinstance(drawn, Weighted) else (drawn, None)
        if not is_traced(ancestors) and not is_ours(self.scheme):
            ancestors = as_ancestors(ancestors, len(log_weights))
        return Draws(ordered.original_index(ancestors), new, ordered.nan_if_invalid)


def weigh_draws(
    population: Population,
    draws: Draws,
    log_weights: Array,
    log_mean: Array,
    scheme_has_derivative: bool = True,
) -> Weighted:
    """Puts the draws in their slots. Each has the mean weight, or that from its scheme."""
    if draws.log_weights is None:
        ancestors = population.arrange(draws.ancestors)
        new = lax.broadcast(log_mean, ancestors.shape)
    else:
        ancestors, new = population.arrange(Weighted(draws.ancestors, draws.log_weights))
    new = new.astype(log_weights.dtype)
    if draws.log_weights is None or not scheme_has_derivative:
        # Each new weight has the derivative of its parent's (Ścibior and Wood, 2021).
        new = differentiated_as(population.look_up(log_weights, ancestors), new)
    if draws.nan_if_invalid is not None:
        new += draws.nan_if_invalid.astype(new.dtype)
    return Weighted(ancestors.astype(jnp.int32), new)


def _require_draw(drawn: PyTree, num_samples: int) -> None:
    parts = drawn if isinstance(drawn, Weighted) else (drawn,)
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes != {(num_samples,)} or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise TypeError(
            f"scheme(key, log_weights, num_samples) must return {num_samples} integer "
            "ancestors, or a Weighted with as many log-weights; got "
            f"{jax.tree.map(jax.typeof, drawn)}."
        )

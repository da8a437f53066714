"""Testing the ESS, drawing ancestors and copying, for `resample` and for the filter."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_scalar, in_range
from jaxresample._checks.require import is_traced, readable, require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._schemes.catalogue import is_ours
from jaxresample._schemes.types import Scheme, Weighted, require_scheme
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


def is_fixed_at(threshold: Threshold, value: int) -> bool:
    """Whether the threshold is known to have this value before the program runs."""
    return not is_traced(threshold) and bool(threshold == value)


class Draws(NamedTuple):
    """What a scheme returned. A flag is None where nothing can go wrong."""

    ancestors: Array
    log_weights: Array | None = None  # from a weighted scheme
    in_range: Array | None = None  # for each ancestor, which was clipped if it was not
    is_valid: Array | None = None  # from a wrapper of the `Draw`


# Called as draw(key, particles, log_weights).
Draw = Callable[[Key, Particles, Array], Draws]


def draws_of(
    scheme: Scheme, population: Population, count: int, rescaled: bool = False
) -> Draw:
    """Runs a scheme, and checks what it returns.

    ``rescaled`` says that the weights are not on the scale of any bound in the scheme.
    """
    require_scheme(scheme)

    def draw(key: Key, particles: Particles, log_weights: Array) -> Draws:
        with filters_scale(rescaled):
            drawn = population.draw(scheme, key, log_weights, count)
        _require_draw(drawn, count)
        ancestors, new = drawn if isinstance(drawn, Weighted) else (drawn, None)
        if is_ours(scheme):
            return Draws(ancestors, new)
        clipped = in_range(ancestors, "The scheme's ancestors", len(log_weights))
        if not is_traced(ancestors):
            return Draws(jnp.asarray(clipped), new)
        return Draws(clipped, new, in_range=clipped.astype(ancestors.dtype) == ancestors)

    return draw


class Resampler(NamedTuple):
    """`resample` on checked arguments, for one way of holding the population."""

    population: Population
    draw: Draw
    threshold: Threshold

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

        all_get_the_mean = False

        def draw() -> Weighted:
            nonlocal all_get_the_mean
            draws = self.draw(key, particles, log_weights)
            all_get_the_mean = all(part is None for part in draws[1:])
            return weigh_draws(population, draws, log_weights, log_mean)

        kept = Weighted(indices(len(log_weights)), log_weights)
        particles, drawn = population.resample_if(due, draw, particles, kept)
        new = drawn.log_weights
        if all_get_the_mean and is_traced(due):
            # The same values. XLA then need not copy the weights through the branch.
            mean = log_mean.astype(new.dtype)
            new = differentiated_as(new, jnp.where(due, mean, log_weights))
        return Resampled(particles, new, drawn.ancestors, cast(Array, due))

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


def weigh_draws(
    population: Population, draws: Draws, log_weights: Array, log_mean: Array
) -> Weighted:
    """Puts the draws in their slots. Each has the mean weight, or that from its scheme.

    Draws that are not valid get NaN, and an ancestor that was out of range becomes -1.
    """
    if draws.log_weights is None:
        ancestors = population.arrange(draws.ancestors)
        new = lax.broadcast(log_mean, ancestors.shape).astype(log_weights.dtype)
        # Each new weight has the derivative of its parent's (Ścibior and Wood, 2021).
        new = differentiated_as(population.look_up(log_weights, ancestors), new)
    else:
        ancestors, new = population.arrange(Weighted(draws.ancestors, draws.log_weights))
        new = new.astype(log_weights.dtype)
    ancestors = ancestors.astype(jnp.int32)
    if draws.in_range is not None:
        ancestors = jnp.where(draws.in_range, ancestors, -1)
    for flags in draws.in_range, draws.is_valid:
        if flags is not None:
            new += nan_unless(jnp.all(flags)).astype(new.dtype)
    return Weighted(ancestors, new)


def _require_draw(drawn: PyTree, num_samples: int) -> None:
    parts = drawn if isinstance(drawn, Weighted) else (drawn,)
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes != {(num_samples,)} or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise TypeError(
            f"scheme(key, log_weights, num_samples) must return {num_samples} integer "
            "ancestors, or a Weighted with as many log-weights; got "
            f"{jax.tree.map(jax.typeof, drawn)}."
        )

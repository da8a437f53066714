"""Testing the ESS, drawing ancestors and copying, for `resample` and for the filter."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._schemes.types import Scheme, Weighted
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
    value = as_scalar(ess_threshold, "ess_threshold")
    require(
        lambda: (value >= 0) & (value <= 1),
        "ess_threshold is a share of the number of particles, so it must be between 0 "
        "and 1. Divide a count by the number of particles.",
    )
    return value if is_traced(value) else float(value)


class Resampler(NamedTuple):
    """`resample` on checked arguments, for one way of holding the population."""

    population: Population
    scheme: Scheme
    threshold: Threshold
    num_samples: int
    sort: Sort
    # Whether the weights of a weighted scheme keep the derivative that it gave them.
    scheme_has_derivative: bool = True
    # A filter chooses the scale of its weights, so no bound of the user's may cap them.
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
        due = self.population.with_auto_axes(self._is_due)(ess)
        draw = partial(self._draw, key, particles, log_weights, log_mean)
        kept = Weighted(indices(len(log_weights)), log_weights)
        particles, drawn = self.population.resample_if(due, draw, particles, kept)
        return Resampled(particles, drawn.log_weights, drawn.ancestors, due)

    def _is_due(self, ess: Array) -> PyTree:
        if not is_traced(self.threshold) and self.threshold in (0, 1):
            return self.threshold == 1
        return _is_low(ess, jnp.asarray(self.threshold, ess.dtype), self.population.size)

    def _draw(
        self, key: Key, particles: Particles, log_weights: Array, log_mean: Array
    ) -> Weighted:
        population, ordered = self.population, self.sort(particles, log_weights)
        with filters_scale(self.in_filter):
            drawn = population.draw(self.scheme, key, ordered.log_weights, self.num_samples)
        _require_draw(drawn, self.num_samples)
        if isinstance(drawn, Weighted):
            drawn = drawn._replace(ancestors=ordered.original_index(drawn.ancestors))
            ancestors, new = population.arrange(drawn)
        else:
            ancestors = population.arrange(ordered.original_index(drawn))
            new = lax.broadcast(log_mean, ancestors.shape)
        new = new.astype(log_weights.dtype)
        if not (isinstance(drawn, Weighted) and self.scheme_has_derivative):
            # Each new weight has the derivative of its parent's (Ścibior and Wood, 2021).
            new = differentiated_as(population.look_up(log_weights, ancestors), new)
        return Weighted(ancestors.astype(jnp.int32), ordered.nan_if_invalid(new))


@jax.jit(static_argnames="size")
def _is_low(ess: Array, share: Array, size: int) -> Array:
    # Negated, so that a NaN resamples.
    return (share >= 1) | ((share > 0) & ~(ess >= share * size))


def _require_draw(drawn: PyTree, num_samples: int) -> None:
    parts = drawn if isinstance(drawn, Weighted) else (drawn,)
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes != {(num_samples,)} or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise TypeError(
            f"scheme(key, log_weights, num_samples) must return {num_samples} integer "
            "ancestors, or a Weighted with as many log-weights; got "
            f"{jax.tree.map(jax.typeof, drawn)}."
        )

"""One resampling step, with its bookkeeping."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.copying import count_particles
from jaxresample._checks.data import on_device
from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._numerics.log_weights import shifted
from jaxresample._numerics.summaries import summarise
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, Weighted, require_scheme
from jaxresample._smc.ordering import Order, Sorting, sorter
from jaxresample._smc.population import Population, hold
from jaxresample._smc.scale import for_shifted
from jaxresample._smc.survivors import differentiated_as
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import replicated, sharded_like
from jaxresample._xla.records import exportable


@exportable
class Resampled(NamedTuple):
    """What `resample` returns.

    Attributes:
        particles: The new population.
        log_weights: Its log-weights, with the mean weight of the input.
        ancestors: The old index of each new particle; 0, ..., N - 1 after a skip.
        resampled: Whether it resampled.
    """

    particles: Any
    log_weights: Array
    ancestors: Array
    resampled: Array


def resample(
    key: Array,
    particles: Any,
    log_weights: ArrayLike,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 1.0,
    num_samples: int | None = None,
    in_place: bool = False,
    order: Order | None = None,
) -> Resampled:
    """Resamples a weighted population if its effective sample size is low.

    The mean weight is kept (in expectation, by a weighted scheme), so
    `log_mean_weight` estimates the same evidence before and after. A skipped step
    returns its input and runs no scheme, also under ``vmap`` if no lane resamples.
    The new weights carry the gradient of the draws' probabilities.

    Args:
        key: A PRNG key.
        particles: A pytree whose leaves all have a leading axis of length N.
        log_weights: N log-weights, on any scale.
        scheme: Any scheme, with its options bound by ``functools.partial``.
        ess_threshold: Resample when the ESS is below this share of N: 0 is never,
            and 1 is always. It may be traced.
        num_samples: The new number of particles. Changing it needs a threshold of 1.
        in_place: Whether to use `permute` and `copy_in_place`.
        order: ``order(particles)`` gives a permutation, such as `hilbert_order`'s, in
            which the scheme sees the weights. Ancestors index the particles as given.

    Returns:
        The particles, their log-weights, their ancestors, and whether it resampled.

    Example:
        >>> x, w = jnp.array([0, 10, 20, 30]), jnp.array([0.75, 0.25, 0.0, 0.0])
        >>> new = jaxresample.resample(key, x, jnp.log(w))
        >>> print(new.particles, jnp.exp(new.log_weights).round(3))
        [ 0  0  0 10] [0.25 0.25 0.25 0.25]

    Reference:
        Ścibior and Wood (2021), Differentiable particle filtering without modifying
        the forward pass.
    """
    require_scheme(scheme)
    given, offset = as_log_weights(log_weights)
    scheme = for_shifted(scheme, log_weights, offset)
    key, log_weights, num_samples = as_problem(key, given, num_samples)
    threshold, size = as_threshold(ess_threshold), len(log_weights)
    if count_particles(particles) not in (size, None):
        raise ValueError(
            f"There are {count_particles(particles)} particles but {size} log_weights. "
            "The particle axis must come first in every leaf."
        )
    if num_samples != size and (in_place or is_traced(threshold) or threshold != 1):
        raise ValueError(
            f"Going from {size} to {num_samples} particles needs a concrete "
            "ess_threshold=1 and in_place=False, since shapes cannot depend on the ESS."
        )
    particles = on_device(particles, "particles")
    population = hold(size, in_place)
    resampler = Resampler(population, scheme, threshold, num_samples, sorter(order))
    whole = jax.tree.map(replicated, particles)
    new = resampler(key, whole, log_weights, *summarise(log_weights))
    return new._replace(
        particles=jax.tree.map(sharded_like, new.particles, particles),
        log_weights=sharded_like(new.log_weights + offset, given),
        resampled=jnp.asarray(new.resampled),
    )


def as_threshold(ess_threshold: ArrayLike) -> Any:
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
    threshold: Any
    num_samples: int
    sort: Callable[[Any, Array], Sorting]

    def __call__(
        self, key: Array, particles: Any, log_weights: Array, ess: Array, log_mean: Array
    ) -> Resampled:
        """``resampled`` is a Python bool if it does not depend on the weights."""
        due = self.population.adopt(self._is_due)(ess)
        draw = partial(self._draw, key, particles, log_weights, log_mean)
        kept = Weighted(indices(len(log_weights)), log_weights)
        particles, drawn = self.population.renew(due, draw, particles, kept)
        return Resampled(particles, drawn.log_weights, drawn.ancestors, due)

    def _is_due(self, ess: Array) -> Array | bool:
        if not is_traced(self.threshold) and self.threshold in (0, 1):
            return self.threshold == 1
        share = jnp.asarray(self.threshold, ess.dtype)
        # Negated, so that a NaN resamples.
        return (share >= 1) | ((share > 0) & ~(ess >= share * self.population.size))

    def _draw(
        self, key: Array, particles: Any, log_weights: Array, log_mean: Array
    ) -> Weighted:
        population, sorting = self.population, self.sort(particles, log_weights)
        drawn = population.draw(self.scheme, key, sorting.log_weights, self.num_samples)
        _require_draw(drawn, self.num_samples)
        if isinstance(drawn, Weighted):
            ancestors = sorting.unsorted(drawn.ancestors)
            ancestors, new = population.arrange(Weighted(ancestors, drawn.log_weights))
        else:
            ancestors = population.arrange(sorting.unsorted(drawn))
            chosen = population.look_up(shifted(log_weights), ancestors)
            new = lax.stop_gradient(log_mean) + differentiated_as(
                chosen, jnp.zeros_like(chosen)
            )
        new = sorting.vouched(new.astype(log_weights.dtype))
        return Weighted(ancestors.astype(jnp.int32), new)


def _require_draw(drawn: Any, num_samples: int) -> None:
    parts = drawn if isinstance(drawn, Weighted) else (drawn,)
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes != {(num_samples,)} or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise TypeError(
            f"scheme(key, log_weights, num_samples) must return {num_samples} integer "
            "ancestors, or a Weighted with as many log-weights; got "
            f"{jax.tree.map(jax.typeof, drawn)}."
        )

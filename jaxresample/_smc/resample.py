"""One resampling step, with its bookkeeping."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.copying import count_particles
from jaxresample._ancestry.permutation import permute
from jaxresample._checks.inputs import as_log_weights, as_problem, as_scalar
from jaxresample._checks.require import is_traced, require
from jaxresample._numerics.log_weights import shifted
from jaxresample._numerics.summaries import summarise
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, Weighted, require_scheme
from jaxresample._smc.placement import Placement
from jaxresample._xla.control import indices, only_if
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
    ess, log_mean = summarise(log_weights)
    due = is_due(ess, threshold, size)
    particles = jax.tree.map(jnp.asarray, particles)
    new = resample_if(
        due,
        key,
        jax.tree.map(replicated, particles),
        log_weights,
        log_mean,
        scheme,
        num_samples,
        in_place,
        Placement(),
    )
    return new._replace(
        particles=jax.tree.map(sharded_like, new.particles, particles),
        log_weights=sharded_like(new.log_weights + offset, given),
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


def is_due(ess: Array, threshold: Any, size: int) -> Array | bool:
    """Whether to resample, as a Python bool if that does not depend on the weights."""
    if not is_traced(threshold) and threshold in (0, 1):
        return threshold == 1
    threshold = jnp.asarray(threshold, ess.dtype)
    # Negated, so that a NaN resamples.
    return (threshold >= 1) | ((threshold > 0) & ~(ess >= threshold * size))


def resample_if(
    due: Array | bool,
    key: Array,
    particles: Any,
    log_weights: Array,
    log_mean: Array,
    scheme: Scheme,
    num_samples: int,
    in_place: bool,
    placement: Placement,
) -> Resampled:
    """`resample` on checked arguments, once the decision has been made."""

    def draw() -> tuple[Array, Array]:
        drawn = placement.draw(scheme, key, log_weights, num_samples)
        _require_draw(drawn, num_samples)
        if not isinstance(drawn, Weighted):
            ancestors = permute(drawn) if in_place else drawn.astype(jnp.int32)
            score = _gradient_only(placement.look_up(shifted(log_weights), ancestors))
            return ancestors, lax.stop_gradient(log_mean) + score
        new = drawn.log_weights.astype(log_weights.dtype)
        if not in_place:
            return drawn.ancestors.astype(jnp.int32), new
        # Sorting both ancestries pairs each slot with one draw of the same parent.
        ancestors = permute(drawn.ancestors)
        return ancestors, new.at[jnp.argsort(ancestors)].set(
            new[jnp.argsort(drawn.ancestors)]
        )

    ancestors, new = only_if(due, draw, (indices(len(log_weights)), log_weights))
    copy = partial(placement.copy, particles, ancestors, in_place)
    # In place, an identity costs nothing, whereas a cond would hold a second population.
    particles = copy() if in_place else only_if(due, copy, particles)
    return Resampled(particles, new, ancestors, jnp.asarray(due))


def _require_draw(drawn: Any, num_samples: int) -> None:
    parts = drawn if isinstance(drawn, Weighted) else (drawn,)
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes != {(num_samples,)} or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise TypeError(
            f"scheme(key, log_weights, num_samples) must return {num_samples} integer "
            "ancestors, or a Weighted with as many log-weights; got "
            f"{jax.tree.map(jax.typeof, drawn)}."
        )


@jax.custom_jvp
def _gradient_only(x: Array) -> Array:
    """``x - stop_gradient(x)``, which costs nothing unless it is differentiated."""
    # The select, which XLA folds away, keeps the result batched like its tangent.
    return lax.select(False, x, jnp.zeros_like(x))


_gradient_only.defjvps(lambda tangent, _, x: tangent)

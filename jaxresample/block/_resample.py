"""One resampling step, in which each block is drawn by its own weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import count_particles
from jaxresample._checks.data import on_device
from jaxresample._checks.inputs import as_key, as_log_weights, as_numbers
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import is_traced
from jaxresample._schemes.catalogue import HARMLESS, is_ours
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, bounds_of, require_scheme
from jaxresample._smc.results import Resampled
from jaxresample._types import Key, Numbers, Particles
from jaxresample._xla.derivatives import differentiated_as
from jaxresample.block._draws import BlockDraws, draw_blocks, require_in_range
from jaxresample.block._partition import Partition, as_partition, count_units


def resample(
    key: Key,
    particles: Particles,
    log_weights: ArrayLike,
    blocks: int | ArrayLike,
    *,
    scheme: Scheme = systematic,
) -> Resampled:
    """Resamples each block of units by its own weights, independently of the others.

    Within a block, each particle that has offspring keeps its slot, as after `permute`. A
    block with no positive weight stays as it is. A failed block raises no error and spoils
    no other: its new log-weights are -inf, NaN or +inf. Each new log-weight has the
    derivative of its parent's, as in `jaxresample.resample`. That gives the right gradient
    for what depends on one block alone, and a biased one once blocks interact.

    Args:
        key: A PRNG key.
        particles: A pytree of arrays, each of shape (N, U, ...) for U units.
        log_weights: An (N, U) array. A block's log-weight is the sum over its units.
        blocks: An int, for runs of that many neighbouring units, of which the last may be
            shorter; or U labels from 0 to B - 1. It cannot be traced.
        scheme: Any unweighted scheme. It runs under ``vmap``.

    Returns:
        A `Resampled`, with ``ancestors`` of shape (N, B). Its ``log_weights`` are (N, U),
        and their sum over a block is that block's log mean weight.

    Example:
        >>> x = jnp.array([[10, 11, 12], [20, 21, 22]])
        >>> w = jnp.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> print(jaxresample.block.resample(key, x, jnp.log(w), [0, 1, 0]).particles)
        [[10 21 12]
         [10 21 12]]

    Reference:
        Rebeschini and van Handel (2015), Can local particle filters beat the curse of
        dimensionality?
    """
    require_scheme(scheme)
    key, particles = as_key(key), on_device(particles, "particles")
    values = as_numbers(log_weights, "log_weights", masked=-np.inf)
    shape = values.shape
    if jax.tree.leaves(particles):
        shape = count_particles(particles), count_units(particles)
    if values.shape != shape or len(shape) != 2 or not values.size:
        raise ValueError(
            f"log_weights must have the shape (N, U), an entry for each particle and unit; "
            f"got {values.shape}, for particles of shape {shape}."
        )
    partition = as_partition(blocks, shape[1])
    log_weights, offsets = _as_floats(values)
    if bounds_of(scheme) or not is_ours(scheme):
        log_weights, offsets = _on_users_scale(log_weights, offsets)
    drawn = draw_blocks(key, log_weights, partition, scheme)
    if not is_ours(scheme):
        require_in_range(drawn.in_range, "block")
    return _copy(particles, log_weights, offsets, partition, drawn)


@jax.jit
def _copy(
    particles: Particles,
    log_weights: Array,
    offsets: Array,
    partition: Partition,
    drawn: BlockDraws,
) -> Resampled:
    particles, parents = jax.tree.map(
        lambda leaf: partition.copy(leaf, drawn.ancestors), (particles, log_weights)
    )
    shares = drawn.log_mean / partition.sizes.astype(log_weights.dtype)
    new = jnp.broadcast_to(partition.spread(shares) + offsets, log_weights.shape)
    # Each new weight has the derivative of its parent's (Ścibior and Wood, 2021).
    new = differentiated_as(parents, new)
    return Resampled(particles, new, drawn.ancestors.T, jnp.array(True))


def _as_floats(values: Numbers) -> tuple[Array, Numbers]:
    """`as_log_weights` for each unit: the log-weights, and what was taken out of them."""
    if values.dtype == np.float32:
        return jnp.asarray(values), np.zeros(values.shape[1], np.float32)
    if isinstance(values, Array):
        log_weights, taken = jax.vmap(as_log_weights, 1, (1, 0))(values)
        return log_weights, jnp.asarray(taken, log_weights.dtype)
    wide, dtype = values.astype(np.longdouble), jax.dtypes.canonicalize_dtype(float)
    top = np.where(np.isfinite(wide), wide, -np.inf).max(0)
    offsets = np.where(np.isfinite(top), top, 0)
    with np.errstate(over="ignore"):
        return jnp.asarray((wide - offsets).astype(dtype)), offsets.astype(dtype)


def _on_users_scale(log_weights: Array, offsets: Numbers) -> tuple[Array, Numbers]:
    """Puts back the offsets, for a scheme that may hold a bound, if float32 allows it."""
    kept = offsets * (abs(offsets) > HARMLESS).astype(offsets.dtype)
    if not is_traced(kept) and kept.any():
        warn(
            f"log_weights of size {abs(kept).max():.6g} are too large for float32, so the "
            "scheme is given each such unit's less their maximum. A bound in the scheme "
            "would be on the wrong scale: subtract the maxima yourself."
        )
    return log_weights + (offsets - kept)[None], kept

"""Moving particles to the slots that an ancestry gives them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._checks.data import on_device
from jaxresample._checks.inputs import as_vector
from jaxresample._checks.require import require
from jaxresample._xla.control import indices, while_any
from jaxresample._xla.explicit import replicated, sharded_like
from jaxresample._xla.indexing import take

Particles = TypeVar("Particles")

_BLOCKS = 64


def gather(particles: Particles, ancestors: ArrayLike) -> Particles:
    """Copies each slot's ancestor into a new population.

    Args:
        particles: A pytree whose leaves all have a leading axis of length N.
        ancestors: M indices below N.

    Returns:
        The same pytree with a leading axis of length M.

    Example:
        >>> jaxresample.gather({"x": jnp.array([10, 20, 30])}, [2, 2, 0, 1])
        {'x': Array([30, 30, 10, 20], dtype=int32)}
    """
    num_particles = count_particles(particles)
    if num_particles is None:
        return particles
    index = as_ancestors(ancestors, num_particles)
    return _for_leaves(take, particles, index)


def copy_in_place(particles: Particles, ancestors: ArrayLike) -> Particles:
    """Does what `gather` does, without a second buffer.

    The memory is saved where XLA may overwrite ``particles``: in the carry of a
    loop, or as a donated argument of ``jax.jit``.

    Args:
        particles: A pytree whose leaves all have a leading axis of length N.
        ancestors: N indices that have been through `permute`.

    Returns:
        The same pytree, resampled.

    Example:
        >>> copy = jax.jit(jaxresample.copy_in_place, donate_argnums=0)
        >>> copy(jnp.array([10, 20, 30]), jaxresample.permute([2, 2, 0]))
        Array([10, 30, 30], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.3.
    """
    size = len(as_vector(ancestors, "ancestors", integer=True))
    if count_particles(particles) not in (size, None):
        raise ValueError(
            f"copy_in_place needs one ancestor for each of the "
            f"{count_particles(particles)} particles, got {size}. Use gather to change "
            "their number."
        )
    with jax.ensure_compile_time_eval():
        index = jnp.asarray(as_ancestors(ancestors, size))
    require(
        lambda: take(index, index) == index,
        "ancestors[{index}] is a particle that does not keep its own slot, so it could "
        "be overwritten before it is read. Call permute(ancestors) first.",
    )
    return _for_leaves(_overwrite, particles, index)


def count_particles(particles: Any) -> int | None:
    """The length of the leading axis that all leaves share, or None if there are none."""
    shapes = {
        f"particles{jax.tree_util.keystr(path)}": tuple(getattr(leaf, "shape", ()))
        for path, leaf in jax.tree.leaves_with_path(particles)
    }
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "Every leaf of particles must be an array with the same leading axis, one "
            f"entry for each particle; got shapes {dict(list(shapes.items())[:8])}. "
            "Keep shared values outside, and pass an array in place of a list of numbers."
        )
    return lengths.pop()[0] if lengths else None


def _for_leaves(copy: Callable[..., Array], particles: Any, ancestors: Array) -> Any:
    leaves = on_device(particles, "particles")
    return jax.tree.map(lambda x: sharded_like(copy(replicated(x), ancestors), x), leaves)


@jax.custom_jvp
@jax.jit
def _overwrite(leaf: Array, ancestors: Array) -> Array:
    size = len(leaf)
    block = -(-size // _BLOCKS)
    end = jnp.where(jnp.all(ancestors == indices(size)), 0, jnp.int32(size))

    # Copying a block twice is harmless, since the sources never change.
    def copy_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, leaf = state
        start = jnp.minimum(done, size - block)
        rows = take(leaf, lax.dynamic_slice_in_dim(ancestors, start, block))
        return start + block, lax.dynamic_update_slice_in_dim(leaf, rows, start, 0)

    return while_any(lambda state: state[0] < end, copy_block, (jnp.int32(0), leaf))[1]


@_overwrite.defjvp
def _overwrite_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Any]:
    # Transposing the loop would pass over the whole population once for each block.
    (leaf, ancestors), (tangent, _) = primals, tangents
    moves = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return _overwrite(leaf, ancestors), take(tangent, ancestors) if moves else tangent

"""Moving particles to the slots that an ancestry gives them."""

from typing import TypeVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import Axes, split
from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._ancestry.in_place import overwrite, take_along
from jaxresample._checks.inputs import as_vector
from jaxresample._checks.require import readable, require
from jaxresample._types import Numbers
from jaxresample._xla.derivatives import detached, differentiated_as
from jaxresample._xla.explicit import mesh_of, sharded_like, whole_along
from jaxresample._xla.indexing import take

Particles = TypeVar("Particles")


def gather(particles: Particles, ancestors: ArrayLike, *, axes: Axes = 0) -> Particles:
    """Copies each slot's ancestor into a new population.

    Args:
        particles: A pytree of arrays, each with a particle axis of length N.
        ancestors: M indices below N.
        axes: Which axis that is: an int, or a prefix of the pytree, as ``in_axes`` is for
            ``jax.vmap``. None marks leaves that all particles share, which are returned
            as they are.

    Returns:
        The same pytree with particle axes of length M.

    Example:
        >>> jaxresample.gather({"x": jnp.array([10, 20, 30])}, [2, 2, 0, 1])
        {'x': Array([30, 30, 10, 20], dtype=int32)}
        >>> jaxresample.gather((jnp.array([[10, 20]]), "shared"), [1, 1], axes=(1, None))
        (Array([[20, 20]], dtype=int32), 'shared')
    """
    leaves, layout = split(particles, axes)
    if layout.size is None:
        return particles
    index = as_ancestors(ancestors, layout.size)
    return layout.join(copy_leaves(leaves, index, layout.axes))


def copy_in_place(
    particles: Particles, ancestors: ArrayLike, *, axes: Axes = 0
) -> Particles:
    """Does what `gather` does, without a second buffer.

    The memory is saved where XLA may overwrite ``particles``: in the carry of a
    loop, or as a donated argument of ``jax.jit``.

    Args:
        particles: A pytree of arrays, each with a particle axis of length N.
        ancestors: N indices that have been through `permute`.
        axes: As for `gather`.

    Returns:
        The same pytree, resampled.

    Example:
        >>> copy = jax.jit(jaxresample.copy_in_place, donate_argnums=0)
        >>> copy(jnp.array([10, 20, 30]), jaxresample.permute([2, 2, 0]))
        Array([10, 30, 30], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.3.
    """
    leaves, layout = split(particles, axes)
    size = len(as_vector(ancestors, "ancestors", integer=True))
    if layout.size not in (size, None):
        raise ValueError(
            f"copy_in_place needs one ancestor for each of the {layout.size} particles, "
            f"got {size}. Use gather to change their number, or axes if the particle axis "
            "is another."
        )
    index = as_ancestors(ancestors, size)
    require(
        lambda: _keeps_its_slot(readable(index)),
        "ancestors[{index}] is a particle that does not keep its own slot, so it could "
        "be overwritten before it is read. Call permute(ancestors) first.",
    )
    return layout.join(copy_leaves(leaves, index, layout.axes, in_place=True))


def copy_leaves(
    leaves: list[Array], ancestors: Array, axes: tuple[int, ...], in_place: bool = False
) -> list[Array]:
    """`gather` or `copy_in_place` on checked arguments, with an axis for each leaf."""
    if in_place and leaves:
        return _overwrite(leaves, ancestors, axes)
    return [_copy(leaf, ancestors, axis) for leaf, axis in zip(leaves, axes, strict=True)]


def _keeps_its_slot(index: Numbers) -> Numbers:
    return (take(index, index) if isinstance(index, Array) else index[index]) == index


@jax.jit(static_argnames="axis")
def _copy(leaf: Array, ancestors: Array, axis: int) -> Array:
    with mesh_of(leaf):
        return sharded_like(take_along(whole_along(leaf, axis), ancestors, axis), leaf)


@jax.jit(static_argnames="axes")
def _overwrite(leaves: list[Array], ancestors: Array, axes: tuple[int, ...]) -> list[Array]:
    with mesh_of(leaves):
        whole = list(map(whole_along, leaves, axes))
        new = list(map(sharded_like, overwrite(detached(whole), ancestors, axes), leaves))
    # Transposing the loop would pass over the whole population once for each block.
    return differentiated_as(copy_leaves(leaves, ancestors, axes), new)

"""Reordering an ancestry so that every survivor keeps its own slot."""

from typing import Literal, NamedTuple, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.conversions import as_ancestors, expand
from jaxresample._ancestry.hilbert import sort_with_origins
from jaxresample._checks.inputs import as_vector
from jaxresample._xla.control import indices, kernel, while_any
from jaxresample._xla.indexing import histogram, take
from jaxresample._xla.scans import prefix_sum

Method = Literal["fill", "parallel", "serial"]


@overload
def permute(
    ancestors: ArrayLike, *, method: Method = ..., return_order: Literal[False] = ...
) -> Array: ...
@overload
def permute(
    ancestors: ArrayLike, *, method: Method = ..., return_order: Literal[True]
) -> tuple[Array, Array]: ...
def permute(
    ancestors: ArrayLike, *, method: Method = "fill", return_order: bool = False
) -> Array | tuple[Array, Array]:
    """Reorders ancestors so that each particle with offspring is its own ancestor.

    Then no particle is both read and overwritten, and `copy_in_place` is safe.
    The offspring counts do not change.

    Args:
        ancestors: N indices below N.
        method: ``"fill"`` deals the spare copies to the free slots in order, in
            O(N). ``"parallel"`` gives the result of the paper's Prepermute and
            Permute, in at most O(N log N). ``"serial"`` is the paper's swap loop,
            O(N) but one particle at a time, and so very slow on a GPU.
        return_order: Whether to give ``order`` too, a permutation for which
            ``permuted == ancestors[order]``. By it, whatever was drawn along with an
            ancestor can follow it to its slot. It takes two sorts.

    Returns:
        The same ancestors in a new order, as int32; or the pair of them and ``order``.

    Example:
        >>> jaxresample.permute([1, 1, 3, 3])
        Array([1, 1, 3, 3], dtype=int32)
        >>> jaxresample.permute([2, 2, 0, 1])
        Array([0, 1, 2, 2], dtype=int32)

    Reference:
        Murray, Lee and Jacob (2016), section 2.3 and appendix C.
    """
    methods = {"fill": _fill, "parallel": _parallel, "serial": _serial}
    if method not in methods:
        raise ValueError(f"method must be one of {list(methods)}, got {method!r}.")
    ancestors = as_vector(ancestors, "ancestors", integer=True)
    ancestors = as_ancestors(ancestors, len(ancestors))
    permuted = methods[method](ancestors)
    return (permuted, _matching(ancestors, permuted)) if return_order else permuted


@kernel()
def _matching(ancestors: Array, permuted: Array) -> Array:
    """Sorting both ancestries pairs each slot with one draw of the same parent."""
    slots, draws = (sort_with_origins(x, index_bits=32)[1] for x in (permuted, ancestors))
    return permuted.at[slots].set(draws, unique_indices=True)


@kernel()
def _fill(ancestors: Array) -> Array:
    return in_own_slots(histogram(ancestors, len(ancestors)))


def in_own_slots(offspring: Array) -> Array:
    """The ancestors that ``"fill"`` gives for these counts. For use in a kernel."""
    size = len(offspring)
    spare = expand(prefix_sum(jnp.maximum(offspring - 1, 0)), size)
    free = (offspring == 0).astype(jnp.int32)
    return jnp.where(free, take(spare, prefix_sum(free) - free), indices(size))


@kernel()
def _parallel(ancestors: Array) -> Array:
    size = len(ancestors)
    slots = indices(size)
    # Prepermute: the first child of each parent claims that parent's slot.
    claims = jnp.full(size, size, jnp.int32).at[ancestors].min(slots)
    claimed = claims < size
    lost = take(claims, ancestors) != slots
    # Permute: every other child follows the claims from its own slot to a free one.
    # Doubling the pointers takes log N rounds where the paper's walk can take N.
    ends = while_any(
        lambda ends: jnp.any(lost & take(claimed, ends)),
        lambda ends: take(ends, ends),
        jnp.where(claimed, claims, slots),
    )
    # A child that won its claim repeats it, so that no index is out of range.
    claims = claims.at[jnp.where(lost, ends, ancestors)].set(slots)
    return take(ancestors, claims)


class _Swapping(NamedTuple):
    ancestors: Array
    slot: Array
    # ancestors[slot] and ancestors[parent]. Reading them beside the writes would make XLA
    # copy the whole vector on every trip.
    parent: Array
    occupant: Array


@kernel()
def _serial(ancestors: Array) -> Array:
    size = len(ancestors)

    def look_at(a: Array, i: Array) -> _Swapping:
        parent = take(a, jnp.minimum(i, size - 1))
        return _Swapping(a, i, parent, take(a, parent))

    def swap_or_advance(state: _Swapping) -> _Swapping:
        a, i, parent, occupant = state
        swap = occupant != parent
        here = jnp.minimum(i, size - 1)
        a = lax.dynamic_update_index_in_dim(a, occupant, here, 0)
        a = lax.dynamic_update_index_in_dim(a, parent, parent, 0)
        return look_at(a, jnp.where(swap, i, here + 1))

    start = look_at(ancestors, jnp.int32(0))
    return while_any(lambda state: state.slot < size, swap_or_advance, start).ancestors

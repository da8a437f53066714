"""Keeping the CPU's threads in a loop over long vectors."""

import jax
import numpy as np
from jax import Array, lax

# A loop over fewer values than this gains less from threads than it costs to wake them.
_WORTH_THREADS, _WORTH_THREADS_IF_LIGHT = 2**14, 2**17


def on_all_cores(counter: Array, work: Array, *, light: bool = False) -> Array:
    """The same loop counter, which keeps the CPU from running its loop on one thread.

    JAX 0.12 compiles a loop as one single-threaded function, however long its vectors,
    unless it holds an operation that needs the runtime: a sort, a scatter, or a long
    sum or maximum of floats. This sorts the counter and a larger number, so a trip must
    use the result. A loop around that loop keeps its threads too.

    Args:
        counter: An integer that changes on every trip.
        work: An array of the size that a trip works on. Only its size is read: a loop
            over few values is faster as one function, and is left alone.
        light: Whether a trip does little more than copy or add up those values.
    """

    @jax.custom_batching.custom_vmap
    def sorted_if_long(counter: Array, work: Array) -> Array:
        if work.size < (_WORTH_THREADS_IF_LIGHT if light else _WORTH_THREADS):
            return counter
        return lax.platform_dependent(counter, cpu=_through_sort, default=lambda same: same)

    @sorted_if_long.def_vmap
    def count_all_lanes(
        size: int, batched: list[bool], counter: Array, work: Array
    ) -> tuple[Array, bool]:
        return sorted_if_long(counter, work), batched[0]

    return sorted_if_long(counter, lax.stop_gradient(work))


def _through_sort(counter: Array) -> Array:
    # Unlike jax.numpy, these keep the counter's dtype whether or not x64 is on.
    one = lax.expand_dims(counter, [0])
    both = lax.concatenate([one, lax.full_like(one, np.iinfo(one.dtype).max)], 0)
    return lax.index_in_dim(lax.sort(both, 0, is_stable=False), 0, keepdims=False)

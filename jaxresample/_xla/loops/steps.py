"""Loops whose best shape depends on the platform, and whose results do not.

On a GPU each trip costs launches, and a wait for the host if the end depends on data,
so a trip does a block of steps. On the CPU a trip is free and unrolling only costs time
to compile.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._types import Numbers
from jaxresample._xla.control import indices, while_any
from jaxresample._xla.loops.threads import on_all_cores

# The steps, or the tries for each wanted value, in one trip on a GPU.
BLOCK = 8
# A count that is known may be one longer block, which needs no loop at all. That is
# worth its memory only while the kernels are so short that their launches matter.
_KNOWN_BLOCK, _KNOWN_WORK = 32, 2**22
# A trip of this many values is so long that the wait no longer matters, and memory does.
MOST_WORK = 2**26


def known_count(count: Numbers, *arguments: Array) -> int | None:
    """The count as an int, if it is worth compiling into a loop over these arguments.

    That spares a GPU its waits. A plain call on the CPU would only compile once more.
    """
    traced = any(isinstance(argument, jax.core.Tracer) for argument in arguments)
    worth_it = traced or jax.default_backend() != "cpu"
    return int(count) if worth_it and not isinstance(count, jax.core.Tracer) else None


def in_blocks(
    count: Array | int, run: Callable[[Array, Array], Array], values: Array
) -> Array:
    """Calls ``values = run(steps, values)`` on runs of the steps 0, ..., count - 1.

    ``run`` must ignore the steps from ``count`` on, which fill up the last run.
    """
    if isinstance(count, int) and count == 0:
        return values

    def loop(block: int) -> Array:
        trips = (count - 1) // block + 1
        if isinstance(trips, int) and trips == 1:
            return run(indices(block), values)

        def trip(state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, values = state
            first = on_all_cores(done, values) * block
            return done + 1, run(first + indices(block), values)

        return while_any(lambda state: state[0] < trips, trip, (jnp.int32(0), values))[1]

    block = _block_for_gpu(count, values.size)
    return lax.platform_dependent(cpu=lambda: loop(1), default=lambda: loop(block))


def _block_for_gpu(count: Array | int, width: int) -> int:
    block = max(1, min(BLOCK, MOST_WORK // width))
    if not isinstance(count, int):
        return block
    if count <= min(_KNOWN_BLOCK, _KNOWN_WORK // width):
        return count
    # The shortest block that takes no more trips, so that few steps are made in vain.
    return math.ceil(count / math.ceil(count / block))


def in_passes(count: int, step: Callable[[Array, Array], Array], values: Array) -> Array:
    """Calls ``values = step(n, values)`` for n = 0, ..., count - 1, where count is small.

    A GPU gets no loop. The CPU makes a pass for each step, so that many loads overlap.
    """

    def threaded(n: Array, values: Array) -> Array:
        return step(on_all_cores(n, values), values)

    limits = np.int32(0), np.int32(count)
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(*limits, threaded, values),
        default=lambda: lax.fori_loop(*limits, step, values, unroll=True),
    )

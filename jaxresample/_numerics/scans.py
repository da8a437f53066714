"""Running sums and minima of integers, which are the same in any order of work."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._numerics.control import pad

_ROW = 8


def prefix_sum(values: Array) -> Array:
    """The inclusive prefix sum of a vector of integers."""
    return _running(lax.add, 0, lax.cumsum, values)


def suffix_min(values: Array) -> Array:
    """The least of ``values[i:]``, for each ``i``."""
    return _running(lax.min, np.iinfo(values.dtype).max, lax.cummin, values[::-1])[::-1]


def _running(
    combine: Callable[[Array, Array], Array],
    neutral: int,
    parallel: Callable[[Array], Array],
    values: Array,
) -> Array:
    # On the CPU this loop is 3 to 4 times faster than lax.cumsum.
    def serial(values: Array) -> Array:
        def next_row(carry: Array, row: Array) -> tuple[Array, Array]:
            _, *running = itertools.accumulate(row, combine, initial=carry)
            return running[-1], jnp.stack(running)

        rows = pad(values).reshape(-1, _ROW)
        _, rows = lax.scan(next_row, jnp.full_like(values[0], neutral), rows)
        return rows.ravel()[: len(values)]

    return lax.platform_dependent(values, cpu=serial, default=parallel)

"""Calls whose insides JAX's transformations leave alone.

``custom_linear_solve`` is the one public primitive that takes a map with its transpose
and also works in forward mode and under ``vmap``. Nothing is solved here: its
``matvec`` is never run.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def linear(
    forward: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    x: Array,
    length: int,
) -> Array:
    """``forward(x)``, a linear map to an array of this ``length``, and its transpose.

    JAX cannot itself transpose a loop of unknown length.
    """

    def square(y: Array) -> Array:
        extra = max(len(x), length) - len(y)
        return jnp.pad(y, [(0, extra)] + [(0, 0)] * (y.ndim - 1)) if extra else y

    return lax.custom_linear_solve(
        lambda y: y,
        square(x),
        solve=lambda _, y: square(forward(y[: len(x)])),
        transpose_solve=lambda _, y: square(transpose(y[:length])),
    )[:length]


def unchecked(compute: Callable[[], T]) -> T:
    """``compute()``, which has no derivative, hidden from ``checkify``.

    ``checkify`` fails on a ``shard_map`` inside a loop or a branch.
    """
    return lax.custom_linear_solve(
        lambda y: y, jnp.zeros(()), solve=lambda _, y: (y, compute()), has_aux=True
    )[1]

"""``num_rows=``: the rows from there on are padding, and change nothing."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import select
from jaxresample._checks.inputs import as_scalar
from jaxresample._checks.require import require
from jaxresample._smc.results import StepInfo
from jaxresample._types import Data
from jaxresample._xla.control import indices


def as_num_rows(num_rows: ArrayLike | None, length: int) -> Array | None:
    """A count from 0 to ``length``, as int32. A traced one out of range is clipped."""
    if num_rows is None:
        return None
    count = as_scalar(num_rows, "num_rows", integer=True)
    most = min(length, jnp.iinfo(count.dtype).max)
    require(
        lambda: (count >= 0) & (count <= most),
        f"num_rows must be between 0 and the {length} rows of data, padding included.",
    )
    return jnp.asarray(count.clip(0, most), jnp.int32)


def repeat_last_row(rows: Data, num_rows: Array | None) -> Data:
    """Puts the last real row in place of each row of padding."""

    def repeat(leaf: Array) -> Array:
        if num_rows is None or not len(leaf):
            return leaf
        last = lax.dynamic_slice_in_dim(leaf, jnp.maximum(num_rows - 1, 0), 1)
        return select(indices(len(leaf)) < num_rows, leaf, last)

    return jax.tree.map(repeat, rows)


def padding_info(like: StepInfo, slots: Array) -> StepInfo:
    """The record of a row of padding. An ESS of 0 with the status OK marks it as one."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return zeros._replace(ancestors=slots)

"""``num_rows=``: the rows from there on are padding, and change nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import select
from jaxresample._checks.inputs import as_scalar
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._smc.core import Loop
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._types import Data, PyTree
from jaxresample._xla.control import indices
from jaxresample._xla.tracing import TracedOnce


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


def with_padding(
    loop: Loop, inputs: PyTree, num_rows: Array
) -> tuple[Callable[[FilterState, PyTree], tuple[FilterState, StepInfo]], PyTree]:
    """A step that skips the padding, and its inputs, with a flag for each real row."""

    def step(state: FilterState, flagged: PyTree) -> tuple[FilterState, StepInfo]:
        is_real, inputs = flagged
        real = TracedOnce(lambda: loop.step(state, inputs))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), real.result_shapes()[1])
        blank = zeros._replace(ancestors=loop.fk.population.slots())
        return lax.cond(is_real, real, lambda: (state, blank))

    keys, rows = inputs
    is_real = indices(len(rows)) < num_rows
    # Under vmap the model runs on the padding too, so that must hold something harmless.
    return step, (is_real, (keys, _repeat_last_row(rows, num_rows)))


def padded_summaries(summaries: PyTree, num_rows: Array) -> PyTree:
    """The last real row's summary in each row of padding, or NaN if no row is real."""

    def unknown_if_empty(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf + nan_unless(num_rows > 0).astype(leaf.dtype)
        if jnp.issubdtype(leaf.dtype, jnp.signedinteger):
            return jnp.where(num_rows > 0, leaf, jnp.iinfo(leaf.dtype).min)
        return leaf

    return jax.tree.map(unknown_if_empty, _repeat_last_row(summaries, num_rows))


def _repeat_last_row(rows: Data, num_rows: Array) -> Data:
    def repeat(leaf: Array) -> Array:
        if not len(leaf):
            return leaf
        last = lax.dynamic_slice_in_dim(leaf, jnp.maximum(num_rows - 1, 0), 1)
        return select(indices(len(leaf)) < num_rows, leaf, last)

    return jax.tree.map(repeat, rows)

"""The block particle filter over a whole data set."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.data import as_columns
from jaxresample._checks.inputs import as_key, as_size
from jaxresample._checks.returns import shapes_of
from jaxresample._schemes.catalogue import is_ours
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.build import call_on
from jaxresample._smc.filter import loop_with, scan_rows
from jaxresample._smc.model import BatchedModel, Model, Rows
from jaxresample._smc.options.missing import checked_rows
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._smc.start import as_state, filter_state
from jaxresample._smc.trackers import (
    Generation,
    Memory,
    Summary,
    Tracker,
    as_tracker,
    has_tracker,
)
from jaxresample._types import Data, Key, Particles, PyTree, Unchecked
from jaxresample._xla.control import indices
from jaxresample._xla.jaxprs import reads
from jaxresample._xla.progress import progress_bar
from jaxresample._xla.records import record
from jaxresample.block._draws import require_in_range
from jaxresample.block._model import block_model


@record
class Result:
    """What `block.particle_filter` returns, for T rows and B blocks.

    Attributes:
        log_likelihood: The sum of the increments, and of those of ``start``.
        particles: The equally weighted population after the last row.
        increments: Each block's log mean weight in each row, with shape (T, B).
        ess: Each block's effective sample size before it was resampled, (T, B).
        status: Each block's `Status` in each row, as int32, (T, B).
        summaries: The user's ``summary`` after each row, stacked, or None.
    """

    log_likelihood: Array
    particles: Particles
    increments: Array
    ess: Array
    status: Array
    summaries: PyTree


def particle_filter(
    key: Key,
    model: Model | BatchedModel,
    data: Data,
    num_particles: int,
    blocks: int | ArrayLike,
    *,
    scheme: Scheme = systematic,
    observed: ArrayLike | None = None,
    summary: Summary = None,
    start: Result | None = None,
    progress: bool = False,
) -> Result:
    """Propagates whole particles, and resamples each block by its own weights.

    It serves a state of many loosely coupled units, on which the ordinary filter collapses.
    Unless the blocks are independent it has a bias, which larger blocks reduce and more
    particles do not. Time and memory grow as N times U. A derivative that reaches the
    weights would be wrong, and raises an error.

    Args:
        key: A PRNG key.
        model: A `Model` or a `BatchedModel`. Every leaf of a particle has a first axis of U
            units, and ``log_weight`` gives U numbers for each particle.
        data: A pytree whose leaves have a leading time axis of length T.
        num_particles: N.
        blocks: As for `block.resample`.
        scheme: Any unweighted scheme. It runs under ``vmap``.
        observed: Flags of shape (T,) or (T, U). The log-weight of a unit whose flag is
            false counts as 0, even if it is NaN. A block of such units is not resampled.
        summary: As for `particle_filter`. It sees the equally weighted population after
            resampling. A tracker that follows lineages is refused.
        start: An earlier result to go on from, in place of ``model.init``. The
            log-likelihood then covers its rows too.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        The log-likelihood, the last population, and a record of each row and block.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jnp.zeros(100),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key, x.shape),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> ys = jnp.ones((2, 100))
        >>> result = jaxresample.block.particle_filter(key, model, ys, 20_000, blocks=2)
        >>> print(f"{result.log_likelihood:.0f}", result.ess.shape)
        -294 (2, 50)

    Reference:
        Rebeschini and van Handel (2015), Can local particle filters beat the curse of
        dimensionality?
    """
    key, rows = as_key(key), _checked_rows(data, observed)
    size = as_size(num_particles, "num_particles", least=1)
    fk = block_model(model, size, blocks, scheme)
    loop = loop_with(fk, None if summary is None else _of_blocks(summary))
    state = None if start is None else _as_start(start, size, summary)

    def keep(_: FilterState, new: FilterState, info: StepInfo) -> PyTree:
        record = info.increment, info.ess, info.status, info.summary
        return record, jnp.all(info.ancestors[:, 0] >= 0)

    def run(key: Key, state: FilterState | None, rows: Rows) -> tuple[Result, Array]:
        keys, row = jax.random.split(key, len(rows) + 1), rows.blank()
        state = loop.begin(keys[0], row) if state is None else loop.resume(state, row)
        bar = progress_bar(progress, len(rows))
        end, (record, in_range) = scan_rows(loop, keys[1:], state, rows, keep, progress=bar)
        return Result(end.log_likelihood, end.particles, *record), in_range

    result, in_range = call_on(data, run, key, state, rows)
    if not is_ours(scheme):
        require_in_range(in_range, "row")
    return result


def _checked_rows(data: Unchecked, observed: Unchecked) -> Rows:
    """The rows, whose ``extra`` holds the flags if there is one for each unit."""
    flags = as_columns(observed, "observed")
    if np.ndim(flags) != 2:
        return checked_rows(data, observed)
    flags = flags.filled(0) if np.ma.isMaskedArray(flags) else flags
    if jnp.issubdtype(flags.dtype, jnp.inexact):
        raise ValueError(
            f"observed must hold booleans, got {flags.dtype}. If these are the "
            "observations, with gaps stored as NaN, pass ~jnp.isnan(y)."
        )
    data = as_columns(data, "data")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) == 1 and lengths != {flags.shape[:1]}:
        raise ValueError(
            "observed must have the shape (T,) or (T, U), for the T rows of data; got "
            f"{flags.shape}, and data of shapes {shapes_of(data)}. Time is the first axis."
        )
    return replace(checked_rows(data, flags.any(1)), extra=jnp.asarray(flags, bool))


def _as_start(start: object, size: int, summary: Summary) -> FilterState:
    if not isinstance(start, Result):
        raise TypeError(
            f"start must be a block.Result, got {type(start).__name__}. To begin from "
            "particles of your own, return them from the init of a BatchedModel."
        )
    if has_tracker(summary):
        raise ValueError(
            "A block.Result does not hold a tracker's state, so a run from it would lose "
            "what the tracker has seen. Filter all rows in one call, or drop the tracker."
        )
    state = filter_state(start.particles, log_likelihood=start.log_likelihood)
    return as_state(state, "start", size)


def _of_blocks(summary: Summary) -> Tracker:
    """The summary, for particles that have equal weights and no lineages."""
    tracker, remembers = as_tracker(summary), has_tracker(summary)

    def update(memory: Memory, generation: Generation) -> tuple[Memory, PyTree]:
        # One failed block makes the row's total NaN, which must not spoil the others.
        size = len(generation.log_weights)
        equal = jnp.full_like(generation.log_weights, -np.log(size))
        generation = replace(
            generation,
            log_weights=equal,
            increment=jnp.sum(generation.increment),
            ancestors=indices(size),
        )

        def with_lineage(fields: dict[str, PyTree]) -> tuple[Memory, PyTree]:
            return tracker.update(memory, replace(generation, **fields))

        names = "ancestors", "previous", "previous_log_weights"
        if remembers and reads(with_lineage, {x: getattr(generation, x) for x in names}):
            raise ValueError(
                "A tracker in summary follows the particles' lineages, as standard_error, "
                "log_likelihood_error and fixed_lag do, but each block has its own "
                f"ancestry. No tracker can read a Generation's {', '.join(names)} here. "
                "For an error bar, repeat the run with several keys, and use pool_runs."
            )
        return tracker.update(memory, generation)

    return Tracker(tracker.init, update)

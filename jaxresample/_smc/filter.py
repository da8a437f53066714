"""The particle filter over a whole data set."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_key
from jaxresample._checks.require import require
from jaxresample._legacy import history_type
from jaxresample._schemes.catalogue import is_ours
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc import core, ledger
from jaxresample._smc.build import build, call_on
from jaxresample._smc.core import FeynmanKac, Loop
from jaxresample._smc.model import BatchedModel, Model, Rows
from jaxresample._smc.options.gradient import Gradient
from jaxresample._smc.options.lookahead import Lookahead
from jaxresample._smc.options.missing import checked_rows
from jaxresample._smc.options.move import Move
from jaxresample._smc.options.order import Order
from jaxresample._smc.options.padding import as_num_rows, padded_summaries, with_padding
from jaxresample._smc.results import FilterResult, FilterState, StepInfo
from jaxresample._smc.start import as_start
from jaxresample._smc.trackers import Summary, has_tracker, with_summary
from jaxresample._types import Data, Key, PyTree
from jaxresample._xla.control import indices
from jaxresample._xla.progress import Progress, progress_bar

Kept = TypeVar("Kept")


def particle_filter(
    key: Key,
    model: Model | BatchedModel,
    data: Data,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    summary: Summary = None,
    history: bool = False,
    move: Move | None = None,
    in_place: bool = False,
    remat: bool = False,
    mesh: Mesh | None = None,
    start: FilterState | FilterResult | None = None,
    lookahead: Lookahead | None = None,
    order: Order | None = None,
    num_rows: ArrayLike | None = None,
    gradient: Gradient | None = None,
    progress: bool = False,
    quasi: bool = False,
) -> FilterResult:
    """Draws N particles, then resamples, propagates and weighs them for each row of data.

    With an unbiased scheme, the exponential of the log-likelihood is unbiased at every
    threshold. Memory is O(N) unless the history or a gradient is asked for. Each call
    traces the model again, and compiles only if that gives a new program.

    Args:
        key: A PRNG key. Of ``jax.random.split(key, T + 1)``, the first goes to
            `make_filter`'s ``init`` and the rest to its ``step``.
        model: A `Model` or a `BatchedModel`.
        data: A pytree whose leaves have a leading time axis of length T.
        num_particles: N.
        scheme: Any scheme, with its options bound by ``functools.partial``.
        ess_threshold: Resample when the ESS is below this share of N: 0 is never, and
            1 is always. None means 0.5, or 1 with ``quasi``.
        observed: T flags. A row whose flag is false is propagated but not weighted.
        summary: ``summary(particles, log_weights)`` is called after each row on the
            whole population, with log-weights whose exponentials sum to 1. It may also be
            a `summaries.Tracker`, or any pytree of both kinds.
        history: Whether to keep every population, for `trace_lineages`.
        move: ``move(key, particles, log_weights, data_t)`` returns the whole
            population, moved. It is called after each resampling, before ``data_t``
            is used, so it must preserve the distribution given the earlier rows.
        in_place: Whether to overwrite the population a block at a time, which about
            halves the peak memory for a large state.
        remat: Whether a gradient recomputes each step instead of storing its insides.
        mesh: The devices to shard the particles over.
        start: A `FilterState` or a `FilterResult` to go on from, in place of
            ``model.init``. The log-likelihood then covers its rows too.
        lookahead: ``lookahead(previous, data_t)`` guesses the log-likelihood of the next
            row for one particle. Ancestors are drawn by weight times the guess, which is
            then divided out: the auxiliary particle filter.
        order: ``order(particles)`` gives a permutation, such as `hilbert_order`'s, in
            which the scheme sees the weights.
        num_rows: How many rows are real, which may be traced. The rest are padding: they
            may hold anything, and change neither the state nor the likelihood.
        gradient: How ``jax.grad`` estimates a derivative: None, `gradients.smoothed` or
            `gradients.discounted`. It changes no value.
        progress: Whether to show a progress bar, which needs tqdm.
        quasi: Whether a `Model`'s keys carry quasi-random numbers, which can cut the
            variance many times over. The filter then resamples at every row, along a
            Hilbert curve unless ``order`` gives another.

    Returns:
        The log-likelihood, the last population, and a record of each step.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> result = jaxresample.particle_filter(key, model, jnp.ones(2), 100_000)
        >>> print(f"{result.log_likelihood:.1f}")
        -3.1

    Reference:
        Murray, Lee and Jacob (2016), Code 1. Pitt and Shephard (1999), Filtering via
        simulation: auxiliary particle filters.
    """
    key, rows = as_key(key), checked_rows(data, observed)
    fk = build(
        model,
        num_particles,
        has_gaps=rows.observed is not None,
        scheme=scheme,
        ess_threshold=ess_threshold,
        in_place=in_place,
        mesh=mesh,
        order=order,
        move=move,
        lookahead=lookahead,
        gradient=gradient,
        quasi=quasi,
    )
    loop, count = loop_with(fk, summary), as_num_rows(num_rows, len(rows))
    if start is not None:
        start = as_start(start, fk.population.size, has_tracker(summary))
        start = fk.population.to_mesh(start)

    def run(
        key: Key, start: FilterState | None, rows: Rows, count: Array | None
    ) -> tuple[FilterResult, Array | None]:
        _, result, in_range = run_rows(
            loop, key, start, rows, count, history, remat, progress
        )
        return result, None if is_ours(scheme) else in_range

    result, in_range = call_on(data, run, key, start, rows, count)
    if in_range is not None:
        require(
            in_range.copy,
            f"The scheme's ancestors are out of range in row {{index}}: with "
            f"{fk.population.size} particles each must be between 0 and "
            f"{fk.population.size - 1}.",
        )
    return result


def loop_with(fk: FeynmanKac, summary: Summary) -> Loop:
    """The loop of a model, with the user's summary if there is one."""
    loop = core.loop_of(fk)
    return loop if summary is None else with_summary(loop, summary)


def run_rows(
    loop: Loop,
    key: Key,
    state: FilterState | None,
    rows: Rows,
    num_rows: Array | None,
    history: bool,
    remat: bool = False,
    progress: bool = False,
) -> tuple[FilterState, FilterResult, Array]:
    """Filters checked rows, from a state or else from the prior.

    The last result says of each row whether its ancestors were in range.
    """
    keys, under_mesh = jax.random.split(key, len(rows) + 1), loop.fk.population.under_mesh
    history_of = history_type(loop.fk.has_lineages, padded=num_rows is not None)

    def begin(key: Key, state: FilterState | None, rows: Rows) -> FilterState:
        if state is None:
            return loop.begin(key, rows.blank())
        return loop.resume(state, rows.blank())

    def keep(_: FilterState, new: FilterState, info: StepInfo) -> PyTree:
        population = history_of(new.particles, new.log_weights, info.ancestors)
        # Only a history may take O(T N) memory.
        slim = info._replace(ancestors=info.ancestors[:0])
        return slim, population if history else None, jnp.all(info.ancestors >= 0)

    end, (infos, populations, in_range) = scan_rows(
        loop,
        keys[1:],
        under_mesh(begin)(keys[0], state, rows),
        rows,
        keep,
        num_rows=num_rows,
        remat=remat,
        progress=progress_bar(progress, len(rows)),
    )
    summaries = infos.summary
    result = FilterResult(
        ledger.result_log_likelihood(end, len(rows) if num_rows is None else num_rows),
        end.particles,
        ledger.result_log_weights(end.log_weights, ledger.ledger_in(end)),
        infos.increment,
        infos.ess,
        infos.resampled,
        infos.status,
        summaries if num_rows is None else padded_summaries(summaries, num_rows),
        populations,
    )
    return under_mesh(loop.end)(end), result, in_range


def scan_rows(
    loop: Loop,
    keys: Key,
    start: FilterState,
    rows: Rows,
    keep: Callable[[FilterState, FilterState, StepInfo], Kept],
    *,
    num_rows: Array | None = None,
    remat: bool = False,
    progress: Progress = lambda done: None,
) -> tuple[FilterState, Kept]:
    """Takes a step for each row with its key, and stacks ``keep(before, after, info)``."""
    step, inputs = loop.step, (core.all_row_keys(keys), rows)
    if num_rows is not None:
        step, inputs = with_padding(loop, inputs, num_rows)
    step = loop.fk.population.under_mesh(step)
    if remat:
        step = jax.checkpoint(step, prevent_cse=False)

    def next_row(
        old: FilterState, numbered: tuple[Array, PyTree]
    ) -> tuple[FilterState, Kept]:
        t, inputs = numbered
        new, info = step(old, inputs)
        progress(t + 1)
        return new, keep(old, new, info)

    return lax.scan(next_row, start, (indices(len(rows)), inputs))

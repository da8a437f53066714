"""The particle filter over a whole data set."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.data import as_rows
from jaxresample._checks.inputs import as_key
from jaxresample._checks.remedies import frame_remedy
from jaxresample._checks.require import is_traced
from jaxresample._checks.returns import with_remedies
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc import ledger, loop
from jaxresample._smc.batching import Rows
from jaxresample._smc.loop import LoopState
from jaxresample._smc.model import BatchedModel, Model
from jaxresample._smc.options import Options, Pieces, build
from jaxresample._smc.pieces.gradient import Gradient
from jaxresample._smc.pieces.lookahead import Lookahead
from jaxresample._smc.pieces.move import Move
from jaxresample._smc.pieces.order import Order
from jaxresample._smc.pieces.padding import as_num_rows, repeat_last_row
from jaxresample._smc.pieces.progress import progress_bar
from jaxresample._smc.pieces.trackers import Summary
from jaxresample._smc.results import FilterResult, FilterState, StepInfo, history_type
from jaxresample._smc.start import as_start, pack, unpack
from jaxresample._types import Data, Key, PyTree
from jaxresample._xla.reuse import plain_call

T = TypeVar("T")


def particle_filter(
    key: Key,
    model: Model | BatchedModel,
    data: Data,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 0.5,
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
            1 is always.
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
    options = Options.among(locals())
    key, pieces = as_key(key), build(options)
    values, flags, length = as_rows(data, observed)
    rows, count = Rows(values, flags), as_num_rows(num_rows, length)
    if start is not None:
        start = as_start(start, pieces.population.size, pieces.summaries.has_tracker)
        start = pieces.population.to_mesh(start)

    def run(pieces: Pieces) -> FilterResult:
        whole = partial(run_rows, pieces, history=history, remat=remat, progress=progress)
        return plain_call(lambda *args: whole(*args)[1], key, start, rows, count)

    with with_remedies(frame_remedy(data)):
        return or_forecast(
            lambda: run(pieces), lambda: run(build(options.for_forecast())), observed, flags
        )


def run_rows(
    pieces: Pieces,
    key: Key,
    state: FilterState | None,
    rows: Rows,
    num_rows: Array | None,
    history: bool,
    remat: bool = False,
    progress: bool = False,
) -> tuple[FilterState, FilterResult]:
    """Filters checked rows, from a state or else from the prior."""
    length = len(jax.tree.leaves(rows)[0])
    keys = jax.random.split(key, length + 1)
    history_of = history_type(pieces.moves, padded=num_rows is not None)

    @pieces.population.under_mesh
    def begin(key: Key, state: FilterState | None, rows: Rows) -> LoopState:
        if state is None:
            return loop.start_from_prior(pieces, key, rows)
        return loop.settle_state(pieces, unpack(state), loop.blank_row(rows))

    def keep(_: FilterState, new: FilterState, info: StepInfo) -> tuple[StepInfo, PyTree]:
        population = history_of(new.particles, new.log_weights, info.ancestors)
        # Only a history may take O(T N) memory.
        return info._replace(ancestors=info.ancestors[:0]), population if history else None

    end, (infos, populations) = loop.scan_rows(
        pieces,
        keys[1:],
        begin(keys[0], state, rows),
        rows,
        keep,
        num_rows=num_rows,
        remat=remat,
        progress=progress_bar(progress, length),
    )
    real_rows = length if num_rows is None else num_rows
    return pack(end), FilterResult(
        log_likelihood=ledger.result_log_likelihood(end.state, real_rows),
        particles=end.state.particles,
        log_weights=ledger.result_log_weights(end.state.log_weights, end.state.carry),
        increments=infos.increment,
        ess=infos.ess,
        resampled=infos.resampled,
        status=infos.status,
        summaries=repeat_last_row(infos.summary, num_rows),
        history=populations,
    )


def or_forecast(
    run: Callable[[], T], forecast: Callable[[], T], observed: PyTree, flags: PyTree
) -> T:
    """``run()``, or ``forecast()`` if that fails on rows that are known to be all missing.

    Such rows may lack the observation that the model would read. ``observed`` is what the
    user passed, and ``flags`` is the same as an array, which ``jit`` may have traced.
    """
    try:
        return run()
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        known = flags if observed is None else observed
        if known is None:
            raise
        if any(map(is_traced, jax.tree.leaves(known))):
            if isinstance(error, KeyError):
                error.add_note(
                    "Rows may lack the observation only if observed is known to be false "
                    "before the filter runs: pass False, or np.zeros(T, bool), untraced."
                )
            raise
        if np.any(np.asarray(known)):
            raise
    return forecast()

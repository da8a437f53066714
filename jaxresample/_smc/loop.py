"""The filter's one loop: the paper's Code 1.

Reference:
    Murray, Lee and Jacob (2016), Parallel resampling in the particle filter.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import reweigh
from jaxresample._random.bits import Seed, unhashed_seed
from jaxresample._random.keys import keys_for
from jaxresample._smc import ledger
from jaxresample._smc.batching import Rows, SlotKeys
from jaxresample._smc.options import Pieces
from jaxresample._smc.pieces.padding import padding_info, repeat_last_row
from jaxresample._smc.pieces.progress import Progress
from jaxresample._smc.pieces.trackers import Generation, Memory
from jaxresample._smc.pieces.transition import ModelAtRow, Transition
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._types import Key, Particles, Row
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import replicated
from jaxresample._xla.tracing import TracedOnce

Kept = TypeVar("Kept")


class LoopState(NamedTuple):
    """What the loop carries from row to row."""

    state: FilterState  # whose carry is a `Ledger`
    memory: Memory  # of the trackers, or None


class StepKeys(NamedTuple):
    """The independent random numbers of one row."""

    resample: Key
    move: Key
    model: Seed


def step(
    pieces: Pieces, keys: StepKeys, old: LoopState, row: Rows
) -> tuple[LoopState, StepInfo]:
    """Takes in one row. With w the weights, x the particles and g ``exp(log_weight)``:

    1. Resample: if the ESS is low, draw ancestors a by w, and give each the mean of w.
       Then apply the user's ``move``, if there is one.
    2. Propagate: draw x'[i] given x[a[i]].
    3. Weigh: w'[i] = w[i] g(x[a[i]], x'[i]).
    4. Account: add log(mean(w')) to the log-likelihood, or 0 for a missing row. The next
       row divides that out of w', in `ledger.subtract_counted`.
    """
    # Resample.
    parents, guesses = pieces.resample(keys.resample, old.state, row)
    log_weights = ledger.subtract_counted(parents.log_weights, old.state.carry)
    previous = pieces.move(keys.move, parents._replace(log_weights=log_weights), row.data)

    # Propagate and weigh.
    model = ModelAtRow(pieces.model, pieces.population, keys.model, row)
    particles, log_g = model.propagate_and_weigh(parents._replace(particles=previous))
    new = Transition(previous, log_weights, particles, reweigh(log_weights, log_g))
    new = pieces.population.shard(pieces.gradient.attach(model, new))

    # Account.
    state, increment = ledger.count_row(
        old.state, new.particles, new.log_weights, row.observed
    )

    # Report.
    resampled = jnp.asarray(parents.resampled)
    generation = Generation(
        key=keys.move,  # The trackers derive their own keys from this one.
        data_t=row.data,
        observed=jnp.array(True) if row.observed is None else row.observed,
        resampled=resampled,
        ancestors=parents.ancestors,
        increment=increment,
        moved=resampled if pieces.moves else None,
        guesses=guesses,
        lineage_guard=pieces.gradient.lineage_guard(new.log_weights),
        **new._asdict(),
    )
    memory, summary = pieces.summaries.update(old.memory, generation)
    status = ledger.status_of(increment)
    info = StepInfo(increment, state.ess, resampled, status, parents.ancestors, summary)
    return LoopState(state, memory), info


def scan_rows(
    pieces: Pieces,
    keys: Key,
    start: LoopState,
    rows: Rows,
    keep: Callable[[FilterState, FilterState, StepInfo], Kept],
    *,
    num_rows: Array | None = None,
    remat: bool = False,
    progress: Progress = lambda done: None,
) -> tuple[LoopState, Kept]:
    """Runs `step` on each row with its key, and stacks ``keep(before, after, info)``."""

    def step_unless_padding(
        t: Array, num_rows: Array | None, keys: StepKeys, old: LoopState, row: Rows
    ) -> tuple[LoopState, StepInfo]:
        if num_rows is None:
            return step(pieces, keys, old, row)
        real = TracedOnce(lambda: step(pieces, keys, old, row))
        blank = padding_info(real.result_shapes()[1], pieces.population.slots())
        return lax.cond(t < num_rows, real, lambda: (old, blank))

    def next_row(
        old: LoopState, inputs: tuple[Array, StepKeys, Rows]
    ) -> tuple[LoopState, Kept]:
        t, keys, row = inputs
        run = pieces.population.under_mesh(step_unless_padding)
        if remat:
            run = jax.checkpoint(run, prevent_cse=False)
        new, info = run(t, num_rows, keys, old, row)
        progress(t + 1)
        return new, keep(old.state, new.state, info)

    # Under vmap the model runs on the padding too, so that must hold something harmless.
    rows = repeat_last_row(rows, num_rows)
    # Making all rows' keys at once saves a GPU some launches in each row.
    return lax.scan(next_row, start, (indices(len(keys)), _all_step_keys(keys), rows))


def first_state(pieces: Pieces, key: Key) -> FilterState:
    """N draws from the prior, with equal weights."""
    population, seed = pieces.population, unhashed_seed(key)

    def init(slots: Array) -> Particles:
        return pieces.model.init(SlotKeys(seed, slots))

    split = pieces.model.splittable
    particles = population.create(init) if split else init(population.slots())
    return ledger.equally_weighted(
        *population.shard((particles, jnp.zeros(population.size)))
    )


def settle_state(pieces: Pieces, start: LoopState, data_t: Row) -> LoopState:
    """A state with the dtypes and the sharding that `step` keeps, given an example row."""
    state, memory = jax.tree.map(replicated, start)
    particles = pieces.model.settle_types(state.particles, data_t)
    state = state._replace(particles=pieces.population.shard(particles))
    return LoopState(state, pieces.summaries.resume(memory, state, data_t))


def start_from_prior(pieces: Pieces, key: Key, rows: Rows) -> LoopState:
    """The `first_state`, settled for a run over these rows."""
    first = LoopState(first_state(pieces, key), memory=None)
    return settle_state(pieces, first, blank_row(rows))


def blank_row(rows: Rows) -> Row:
    """Zeros with the types of one row of the data."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), rows.data)


def step_keys(key: Key) -> StepKeys:
    """Splits the key of a row. Negative indices keep these apart from ``init``'s keys."""
    resample, move, model = keys_for(unhashed_seed(key), ~indices(3))
    words = jax.random.key_data(model)
    return StepKeys(resample, move, (words[0], words[1]))


_all_step_keys = jax.jit(jax.vmap(step_keys))

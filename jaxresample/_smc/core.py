"""The filter's core: a Feynman-Kac model, and the one step that runs it.

The step is the paper's Code 1. It knows no option: `build.py` wraps those around it.

Reference:
    Murray, Lee and Jacob (2016), Parallel resampling in the particle filter. Chopin and
    Papaspiliopoulos (2020), An introduction to sequential Monte Carlo, chapter 5.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import find_living, one_particle, reweigh, select
from jaxresample._random.bits import Seed, unhashed_seed
from jaxresample._random.keys import keys_for
from jaxresample._random.slots import SlotKeys
from jaxresample._smc import ledger
from jaxresample._smc.model import CheckedModel, Rows
from jaxresample._smc.population import Population
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._types import Key, Particles
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import replicated
from jaxresample._xla.fusion import stored


class RowKeys(NamedTuple):
    """The independent random numbers of one row.

    It holds the keys' words: under ``vmap``, ``jax_debug_key_reuse`` takes every key that
    a ``scan`` is given for a used one.
    """

    select_words: Array
    spare_words: Array
    slots: Seed  # from which each slot's key for the model is made

    @property
    def select(self) -> Key:
        return jax.random.wrap_key_data(self.select_words, impl="threefry2x32")

    @property
    def spare(self) -> Key:
        """For a wrapper of `mutate`."""
        return jax.random.wrap_key_data(self.spare_words, impl="threefry2x32")


class Parents(NamedTuple):
    """The population that a row begins with."""

    particles: Particles
    log_weights: Array
    ancestors: Array
    resampled: Array | bool  # a Python bool if it does not depend on the weights
    # What wrappers tell the trackers, under the names of a `Generation`'s fields.
    notes: Mapping[str, Array] = {}


class Transition(NamedTuple):
    """A population before and after one row."""

    parents: Parents
    particles: Particles
    log_weights: Array
    # Fields of the row's `StepInfo` that `mutate` gives in place of the step's own.
    reports: Mapping[str, Array] = {}


Select = Callable[[Key, FilterState, Rows], Parents]
# Its first argument is the whole model, so that it runs the model with every wrapper on.
Mutate = Callable[["FeynmanKac", RowKeys, Parents, Rows], Transition]


@dataclass(frozen=True)
class FeynmanKac:
    """All that `step` knows. An option takes one of these, and returns a changed copy."""

    population: Population
    model: CheckedModel
    select: Select
    mutate: Mutate
    # Whether `mutate` hands the model each ancestor as it was, so that lineages are paths.
    has_lineages: bool = True


def step(
    fk: FeynmanKac, state: FilterState, keys: RowKeys, row: Rows
) -> tuple[FilterState, StepInfo, Transition]:
    """Takes in one row. With w the weights, x the particles and g ``exp(log_weight)``:

    1. Select: if the ESS is low, draw ancestors a by w, and give each the mean of w.
    2. Mutate: draw x'[i] given x[a[i]], and set w'[i] = w[i] g(x[a[i]], x'[i]).
    3. Account: add log(mean(w')) to the log-likelihood, or 0 for a missing row. The next
       row divides that out of w', in `ledger.subtract_counted`.
    """
    parents = fk.select(keys.select, state, row)
    log_weights = ledger.subtract_counted(parents.log_weights, state.carry)

    new = fk.mutate(fk, keys, parents._replace(log_weights=log_weights), row)
    particles, log_weights = fk.population.shard((new.particles, new.log_weights))

    state, increment = ledger.count_row(state, particles, log_weights, row.observed)
    resampled, status = jnp.asarray(parents.resampled), ledger.status_of(increment)
    info = StepInfo(increment, state.ess, resampled, status, parents.ancestors, None)
    return state, info._replace(**new.reports), new


def mutate(fk: FeynmanKac, keys: RowKeys, parents: Parents, row: Rows) -> Transition:
    """Propagates and weighs the parents. The model never runs a particle of weight zero."""
    slots = fk.population.slots()
    if parents.resampled is True:
        # This filter resamples at every row, and a scheme draws no dead particle.
        particles, log_g = advance(fk, SlotKeys(keys.slots, slots), parents.particles, row)
        return Transition(parents, particles, reweigh(parents.log_weights, log_g))
    alive, index = find_living(parents.log_weights)
    donor = stored(one_particle(parents.particles, index))

    # The model gets the donor in place of each dead particle, which stays as it is.
    def update(labels: tuple[Array, Array], old: Particles) -> tuple[Particles, Array]:
        slots, alive = labels
        given = select(alive, old, donor)
        new = fk.model.propagate(SlotKeys(keys.slots, slots), given, row)
        if fk.population.overwrites:
            # Unless they are stored, XLA draws the particles once for each of two uses.
            new = stored(new)
            return select(alive, new, old), fk.model.log_weight(given, new, row)
        kept = select(alive, new, old)
        # Reading the donor's next state from `kept` spares a third population.
        new = select(alive, kept, one_particle(kept, index))
        return kept, fk.model.log_weight(given, new, row)

    particles, log_g = fk.population.map(
        update, (slots, alive), parents.particles, fk.model.splittable
    )
    return Transition(parents, particles, reweigh(parents.log_weights, log_g))


def advance(
    fk: FeynmanKac, keys: SlotKeys, previous: Particles, row: Rows
) -> tuple[Particles, Array]:
    """The next state of live particles, with the noise of these slots, and its log g."""

    # Both at once, so that a population in place is overwritten block by block.
    def update(slots: Array, old: Particles) -> tuple[Particles, Array]:
        new = fk.model.propagate(keys._replace(slots=slots), old, row)
        return new, fk.model.log_weight(old, new, row)

    return fk.population.map(update, keys.slots, previous, fk.model.splittable)


def first_state(fk: FeynmanKac, key: Key) -> FilterState:
    """N draws from the prior, with equal weights."""
    population, seed = fk.population, unhashed_seed(key)

    def init(slots: Array) -> Particles:
        return fk.model.init(SlotKeys(seed, slots))

    particles = population.create(init) if fk.model.splittable else init(population.slots())
    zeros = jnp.zeros(population.size)
    return ledger.equally_weighted(*population.shard((particles, zeros)))


def settle(fk: FeynmanKac, state: FilterState, row: Rows) -> FilterState:
    """A state with the dtypes and the sharding that `step` keeps, given an example row."""
    state = jax.tree.map(replicated, state)
    particles = fk.model.settle_types(state.particles, row.data)
    return state._replace(particles=fk.population.shard(particles))


# The body of a `lax.scan` over the rows.
ScanStep = Callable[[FilterState, tuple[RowKeys, Rows]], tuple[FilterState, StepInfo]]


class Loop(NamedTuple):
    """What a run does before, at and after each row. A row before is only an example."""

    fk: FeynmanKac
    init: Callable[[Key], FilterState]  # the prior's state, as the user is given it
    begin: Callable[[Key, Rows], FilterState]  # the same, ready for `step`
    resume: Callable[[FilterState, Rows], FilterState]  # the user's state, ready for `step`
    step: ScanStep
    end: Callable[[FilterState], FilterState]  # the last state, as the user is given it


def loop_of(fk: FeynmanKac) -> Loop:
    """The loop that runs a model, and does nothing else."""
    return Loop(
        fk,
        init=partial(first_state, fk),
        begin=lambda key, row: settle(fk, first_state(fk, key), row),
        resume=lambda state, row: settle(fk, ledger.absorb_edits(state), row),
        step=lambda state, inputs: step(fk, state, *inputs)[:2],
        end=lambda state: state,
    )


def row_keys(key: Key) -> RowKeys:
    """Splits the key of a row. Negative indices keep these apart from ``init``'s keys."""
    select, spare, slots = jax.random.key_data(keys_for(unhashed_seed(key), ~indices(3)))
    return RowKeys(select, spare, (slots[0], slots[1]))


# Making all rows' keys at once saves a GPU some launches in each row.
all_row_keys = jax.jit(jax.vmap(row_keys))

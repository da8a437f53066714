"""``summary=``: what is reported of each row's population, and remembered between rows."""

from dataclasses import replace
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import require_arguments
from jaxresample._checks.returns import (
    as_arrays,
    conform,
    require_same_shapes,
    settle_types,
)
from jaxresample._numerics.log_weights import normalised
from jaxresample._random.keys import keys_for
from jaxresample._smc import core
from jaxresample._smc.core import Loop, RowKeys, Transition
from jaxresample._smc.memories import Memory, marked, recalled
from jaxresample._smc.model import Rows
from jaxresample._smc.results import FilterState, StepInfo, TrackedCarry
from jaxresample._types import Key, Particles, PyTree, Row
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import replicated
from jaxresample._xla.fusion import as_written
from jaxresample._xla.records import record

# A `SummaryFunction`, a `Tracker`, or any pytree of those.
Summary: TypeAlias = PyTree


@record
class Generation:
    """What a `Tracker` sees of one row.

    A copy of a live particle takes the place of one whose weight was zero before this row,
    and of one that has just died with a state that is not finite.

    Attributes:
        key: A PRNG key that is independent of the filter's own draws.
        data_t: The row of data.
        observed: Whether the row was weighted.
        resampled: Whether the step began by resampling.
        ancestors: Each particle's index in the last row's population.
        previous: The particles that ``propagate`` was given.
        previous_log_weights: Their normalised log-weights. With these, ``particles`` is the
            prediction of this row from the earlier ones.
        particles: The particles after this row.
        log_weights: Their normalised log-weights.
        increment: The row's share of the log-likelihood. If it is not finite, the row
            failed: see `Status`.
        moved: Whether ``move`` was applied to ``previous``. It is None without a move.
        lag: How many rows ``particles`` are behind the weights: 0, but in `fixed_lag`.
        guesses: What ``lookahead`` gave each of the last row's particles, less a constant.
            It is None without a lookahead.
        lineage_guard: A zero to add to the log-weights that you pair with earlier states.
            `gradients.smoothed` cannot differentiate such a pair, and then this makes the
            derivative NaN instead of wrong.
        quasi: True if the particles are quasi-random, and so not independent. Otherwise it
            is None.
    """

    key: Key
    data_t: Row
    observed: Array
    resampled: Array
    ancestors: Array
    previous: Particles
    previous_log_weights: Array
    particles: Particles
    log_weights: Array
    increment: Array | float = 0.0
    moved: Array | None = None
    lag: Array | int = 0
    guesses: Array | None = None
    lineage_guard: Array | float = 0.0
    quasi: Array | None = None


class SummaryFunction(Protocol):
    """``summary(particles, log_weights)`` gives any pytree, for the whole population."""

    def __call__(self, particles: Particles, log_weights: Array, /) -> PyTree: ...


class TrackerUpdate(Protocol):
    """``update(state, generation)`` gives the new state, and the value to report."""

    def __call__(
        self, state: Memory, generation: Generation, /
    ) -> tuple[Memory, PyTree]: ...


@record
class Tracker:
    """A summary with a state, which it carries from row to row.

    Attributes:
        init: ``init(particles, log_weights)`` gives the state, any pytree of arrays, for
            the population that the run begins with. The log-weights are normalised.
        update: ``update(state, generation)`` gives the new state and the value to report,
            from the row's `Generation`.
    """

    init: SummaryFunction
    update: TrackerUpdate


def as_tracker(summary: Summary) -> Tracker:
    """One tracker for a whole pytree of summaries. Its value has their structure."""
    leaves, structure = _flatten(summary)
    trackers = [_checked(leaf) for leaf in leaves]

    def init(particles: Particles, log_weights: Array) -> Memory:
        return as_arrays(tuple(one.init(particles, log_weights) for one in trackers))

    def update(states: Memory, generation: Generation) -> tuple[Memory, PyTree]:
        keys = keys_for(generation.key, indices(len(trackers)))
        new_states, values = [], []
        for tracker, state, key in zip(trackers, states, keys, strict=True):
            result = tracker.update(state, replace(generation, key=key))
            if not isinstance(result, tuple) or len(result) != 2:
                raise TypeError(
                    "A Tracker's update must return the pair (state, value), got "
                    f"{jax.tree.map(jnp.shape, result)}."
                )
            new_states.append(as_arrays(result[0]))
            require_same_shapes("Tracker.update", new_states[-1], state, "Tracker.init")
            values.append(result[1])
        return tuple(new_states), jax.tree.unflatten(structure, values)

    return Tracker(init, update)


def has_tracker(summary: Summary) -> bool:
    """Whether any of the summaries has a state."""
    return any(isinstance(leaf, Tracker) for leaf in _flatten(summary)[0])


def with_summary(loop: Loop, summary: Summary) -> Loop:
    """The same loop, which reports the summary of each row."""
    fk, tracker = loop.fk, as_tracker(summary)
    population, remembers = fk.population, has_tracker(summary)

    def update(memory: Memory, generation: Generation, data_t: Row) -> PyTree:
        return tracker.update(memory, replace(generation, data_t=data_t))

    def report(
        state: FilterState, memory: Memory, keys: RowKeys, row: Rows
    ) -> tuple[FilterState, Memory, StepInfo]:
        state, info, new = core.step(fk, state, keys, row)
        generation = _generation(new, info, keys, row)
        if remembers:
            generation = _without_the_dead(generation)
        # Pass the row separately, since on a mesh it is not split as the particles are.
        run = population.with_auto_axes(update, split=[0, 1])
        memory, value = run(memory, generation, row.data)
        return state, memory, info._replace(summary=value)

    if not remembers:
        nothing = (None,) * len(_flatten(summary)[0])
        return loop._replace(step=lambda state, row: report(state, nothing, *row)[::2])

    def first_memory(state: FilterState) -> Memory:
        living = replace_dead(state.particles, state.log_weights)
        init = population.with_auto_axes(tracker.init, split=[0, 1])
        return init(living, normalised(state.log_weights))

    def tracked(state: FilterState, memory: Memory) -> FilterState:
        return state._replace(carry=TrackedCarry(state.carry, memory))

    def settled(state: FilterState, memory: Memory, row: Rows) -> FilterState:
        def next_memory(memory: Memory) -> Memory:
            keys = core.row_keys(jax.random.key(0, impl="threefry2x32"))
            return report(state, memory, keys, row)[1]

        return tracked(state, settle_types(next_memory, memory))

    def init(key: Key) -> FilterState:
        state = loop.init(key)
        return end(tracked(state, first_memory(state)))

    def begin(key: Key, row: Rows) -> FilterState:
        state = loop.begin(key, row)
        return settled(state, first_memory(state), row)

    def resume(given: FilterState, row: Rows) -> FilterState:
        state = loop.resume(given, row)
        memory = first_memory(state)
        if isinstance(given.carry, TrackedCarry):
            stored = jax.tree.map(replicated, given.carry.memory)
            memory = recalled(stored, memory, state)
        return settled(state, memory, row)

    def step(
        state: FilterState, inputs: tuple[RowKeys, Rows]
    ) -> tuple[FilterState, StepInfo]:
        old, plain = state.carry.memory, state._replace(carry=state.carry.ledger)
        state, memory, info = report(plain, old, *inputs)
        return tracked(state, conform("Tracker.update", memory, old, "Tracker.init")), info

    def end(state: FilterState) -> FilterState:
        particles, log_weights = as_written((state.particles, state.log_weights))
        memories = marked(state.carry.memory, particles, log_weights)
        carry = replace(state.carry, memory=memories)
        return state._replace(particles=particles, log_weights=log_weights, carry=carry)

    return Loop(fk, init, begin, resume, step, end)


def _generation(new: Transition, info: StepInfo, keys: RowKeys, row: Rows) -> Generation:
    return Generation(
        # No scheme or sampler uses a key's negative indices.
        key=keys_for(keys.spare, ~indices(1))[0],
        data_t=None,
        observed=jnp.array(True) if row.observed is None else jnp.asarray(row.observed),
        resampled=info.resampled,
        ancestors=info.ancestors,
        previous=new.parents.particles,
        previous_log_weights=normalised(new.parents.log_weights),
        particles=new.particles,
        log_weights=normalised(new.log_weights),
        increment=info.increment,
        **new.parents.notes,
    )


def _flatten(summary: Summary) -> tuple[list[object], jax.tree_util.PyTreeDef]:
    return jax.tree.flatten(summary, lambda x: isinstance(x, Tracker) or callable(x))


def _checked(summary: object) -> Tracker:
    if isinstance(summary, Tracker):
        if not (callable(summary.init) and callable(summary.update)):
            raise TypeError(f"A Tracker must hold two functions, got {summary!r}.")
        require_arguments(summary.init, "Tracker.init", "particles, log_weights")
        require_arguments(summary.update, "Tracker.update", "state, generation")
        return summary
    if not callable(summary):
        raise TypeError(
            f"summary must be a function, a Tracker or a pytree of those, got {summary!r}."
        )
    try:
        require_arguments(summary, "summary", "particles, log_weights")
    except TypeError as error:
        error.add_note("Is it from jaxresample.summaries? Call it first, as in mean().")
        raise

    def update(_: None, generation: Generation) -> tuple[None, PyTree]:
        living = replace_dead(generation.particles, generation.log_weights)
        return None, summary(living, generation.log_weights)

    return Tracker(lambda particles, log_weights: None, update)


def _without_the_dead(generation: Generation) -> Generation:
    before, after = generation.previous_log_weights, generation.log_weights
    # One that has just died is still a part of the prediction, so it stays if it can.
    usable = before != -jnp.inf
    for leaf in jax.tree.leaves(generation.particles):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite = jnp.all(jnp.isfinite(leaf), tuple(range(1, leaf.ndim)))
            usable &= finite | (after != -jnp.inf)
    return replace(
        generation,
        previous=replace_dead(generation.previous, before),
        particles=replace_dead(generation.particles, jnp.where(usable, 0, -jnp.inf)),
    )

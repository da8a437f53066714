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
    same_shapes,
    settle_types,
)
from jaxresample._numerics.log_weights import normalised
from jaxresample._random.keys import keys_for
from jaxresample._smc.population import Population
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, Particles, PyTree, Row
from jaxresample._xla.control import indices
from jaxresample._xla.records import record

# What a tracker remembers between rows.
Memory: TypeAlias = PyTree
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


class SummaryFunction(Protocol):
    def __call__(self, particles: Particles, log_weights: Array, /) -> PyTree: ...


class TrackerUpdate(Protocol):
    def __call__(self, state: Memory, generation: Generation, /) -> tuple[Memory, PyTree]:
        """The new state, and the value to report."""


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


class Reporter:
    """The piece of a filter that reports on each row. This base reports nothing."""

    has_tracker = False

    def init(self, state: FilterState) -> Memory:
        """What is remembered before the first row. It is None if there is no tracker."""
        return None

    def resume(self, memory: Memory, state: FilterState, data_t: Row) -> Memory:
        """A stored state's memory, or a new one if it has none, in settled dtypes."""
        return None

    def update(self, memory: Memory, generation: Generation) -> tuple[Memory, PyTree]:
        """The new memory and the row's summary, from a generation as the step left it."""
        return None, None


class Summaries(Reporter):
    """The piece of a filter that runs the user's summaries."""

    def __init__(
        self, summary: Summary, population: Population, moves: bool, looks_ahead: bool
    ) -> None:
        self.tracker, self.population = as_tracker(summary), population
        self.moves, self.looks_ahead = moves, looks_ahead
        self.num_summaries = len(_flatten(summary)[0])
        self.has_tracker = any(isinstance(x, Tracker) for x in _flatten(summary)[0])

    def init(self, state: FilterState) -> Memory:
        if not self.has_tracker:
            return None
        init = self.population.with_auto_axes(self.tracker.init, split=[0, 1])
        living = replace_dead(state.particles, state.log_weights)
        return init(living, normalised(state.log_weights))

    def resume(self, memory: Memory, state: FilterState, data_t: Row) -> Memory:
        if not self.has_tracker:
            return None
        if memory is None:
            memory = self.init(state)
        elif not same_shapes(memory, jax.eval_shape(lambda: self.init(state))):
            raise ValueError(
                "The state comes from a filter with other trackers in its summary. To "
                "begin these afresh, pass filter_state(state.particles, state.log_weights, "
                "log_likelihood=state.log_likelihood)."
            )
        key, yes = jax.random.key(0, impl="threefry2x32"), jnp.array(True)
        example = Generation(
            key=key,
            data_t=data_t,
            observed=yes,
            resampled=yes,
            ancestors=self.population.slots(),
            previous=state.particles,
            previous_log_weights=state.log_weights,
            particles=state.particles,
            log_weights=state.log_weights,
            increment=jnp.zeros((), state.log_weights.dtype),
            moved=yes if self.moves else None,
            guesses=state.log_weights if self.looks_ahead else None,
        )
        return settle_types(lambda memory: self._run(memory, example)[0], memory)

    def update(self, memory: Memory, generation: Generation) -> tuple[Memory, PyTree]:
        if not self.has_tracker:
            return None, self._run((None,) * self.num_summaries, generation)[1]
        new, value = self._run(memory, _without_the_dead(generation))
        return conform("Tracker.update", new, memory, "Tracker.init"), value

    def _run(self, memory: Memory, generation: Generation) -> tuple[Memory, PyTree]:
        def update(memory: Memory, generation: Generation, data_t: Row) -> PyTree:
            return self.tracker.update(memory, replace(generation, data_t=data_t))

        ready = replace(
            generation,
            # A move has the same key, but no scheme or sampler uses its negative indices.
            key=keys_for(generation.key, ~indices(1))[0],
            data_t=None,
            observed=jnp.asarray(generation.observed),
            resampled=jnp.asarray(generation.resampled),
            previous_log_weights=normalised(generation.previous_log_weights),
            log_weights=normalised(generation.log_weights),
        )
        # Pass the row separately, since on a mesh it is not split as the particles are.
        wrapped = self.population.with_auto_axes(update, split=[0, 1])
        return wrapped(memory, ready, generation.data_t)


def summarising(
    summary: Summary, population: Population, moves: bool, looks_ahead: bool
) -> Reporter:
    """Gives the piece that reports on each row."""
    if summary is None:
        return Reporter()
    return Summaries(summary, population, moves, looks_ahead)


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
        if getattr(summary, "__module__", "").startswith("jaxresample.summaries"):
            error.add_note("Call it first, as in summary=summaries.mean().")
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

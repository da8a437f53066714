"""Fixed-lag smoothing: each particle carries the last few states of its lineage."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at, replace_dead
from jaxresample._checks.inputs import as_size
from jaxresample._checks.narrowing import warn
from jaxresample._smc.trackers import (
    Generation,
    Memory,
    Summary,
    Tracker,
    as_tracker,
)
from jaxresample._types import Particles, PyTree
from jaxresample._xla.control import only_if
from jaxresample._xla.records import record


@record
class Window:
    """What `fixed_lag` remembers."""

    states: Particles  # with leading axes (N, lag), the second of them a ring
    oldest: Array  # the place in the ring
    memory: Memory  # of the summary that is wrapped


def fixed_lag(lag: int, summary: Summary) -> Tracker:
    """A summary of the state ``lag`` rows ago, given all the rows up to this one.

    After row t it reports ``summary`` of the states that the particles' ancestors had at
    row ``t - lag``, with the log-weights of row t. While ``t < lag`` those are the states
    that the run began with. Memory is O(lag N).

    Under `gradients.smoothed` the derivative of the value is NaN, as that gradient does
    not follow lineages. The log-likelihood's derivative is unharmed.

    Args:
        lag: How many rows to look back. A ``move`` breaks a lineage, so with one, a lag
            above 1 gives a warning.
        summary: A function, a `Tracker`, or any pytree of those.

    Returns:
        A `Tracker`, whose value is that of ``summary``.

    Example:
        >>> clock = jaxresample.Model(lambda _: 0, lambda _, x, y: x + 1, lambda *_: 0.0)
        >>> lagged = jaxresample.summaries.fixed_lag(2, lambda x, log_weights: x[0])
        >>> result = jaxresample.particle_filter(key, clock, [0] * 5, 10, summary=lagged)
        >>> print(result.summaries)
        [0 0 1 2 3]

    Reference:
        Kitagawa and Sato (2001), Monte Carlo smoothing and self-organising state-space
        model.
    """
    lag, wrapped = as_size(lag, "lag"), as_tracker(summary)
    if not lag:
        return wrapped

    def init(particles: Particles, log_weights: Array) -> Window:
        states = jax.tree.map(lambda x: jnp.repeat(x[:, None], lag, 1), particles)
        return Window(states, jnp.int32(0), wrapped.init(particles, log_weights))

    def update(old: Window, generation: Generation) -> tuple[Window, PyTree]:
        if generation.moved is not None and lag + generation.lag > 1:
            warn(
                "This filter has a move, which cuts a particle off from the earlier states "
                "of its lineage, so fixed_lag with a lag above 1 is biased. Use smooth, "
                "with log_transition."
            )
        # A Python number from model.init takes its dtype only in the first step.
        states = jax.tree.map(
            lambda ring, x: ring.astype(x.dtype), old.states, generation.previous
        )
        states = only_if(
            generation.resampled, lambda: particles_at(states, generation.ancestors), states
        )
        previous = _column(states, old.oldest)
        states = jax.tree.map(
            lambda ring, x: lax.dynamic_update_index_in_dim(ring, x, old.oldest, 1),
            states,
            generation.previous,
        )
        oldest = (old.oldest + 1) % lag
        before = generation.previous_log_weights
        lagged = replace(
            generation,
            previous=replace_dead(previous, before),
            particles=replace_dead(_column(states, oldest), before),
            previous_log_weights=before + generation.lineage_guard,
            log_weights=generation.log_weights + generation.lineage_guard,
            lag=generation.lag + lag,
        )
        memory, value = wrapped.update(old.memory, lagged)
        return Window(states, oldest, memory), value

    return Tracker(init, update)


def _column(states: Particles, place: Array) -> Particles:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, 1, False), states)

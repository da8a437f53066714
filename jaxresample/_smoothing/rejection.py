"""Rejection sampling for each path, which stops when an exact draw would be cheaper.

Reference:
    Douc, Garivier, Moulines and Olsson (2011), Sequential Monte Carlo smoothing for general
    state space hidden Markov models. Dau and Chopin (2023), On backward smoothing
    algorithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._random.bits import Seed
from jaxresample._smoothing.exact import draw_waiting
from jaxresample._smoothing.step import Diagnostics, Drawn, Step, cleaned, propose, queue_of
from jaxresample._xla.control import indices, while_any
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.threads import on_all_cores

# A proposal costs about as much as this many terms of an exact draw.
_PROPOSAL_COST = 16


class _Progress(NamedTuple):
    tries: Array  # that each waiting path has had
    waiting: Array
    chosen: Array
    max_log_density: Array


def rejection(seed: Seed, step: Step) -> Drawn:
    """Proposes by weight, and accepts with probability ``density / bound``."""
    assert step.bound is not None
    count, size = len(step.parents), len(step.log_weights)
    slots = indices(max(count, size))
    # With a NaN or -inf bound, reject all, so that every path gets an exact draw.
    bound = jnp.where(step.bound > -jnp.inf, step.bound, jnp.inf)

    def unfinished(state: _Progress) -> Array:
        many = jnp.sum(state.waiting) > _PROPOSAL_COST * len(slots) // size
        return many & (state.tries < size // _PROPOSAL_COST)

    # Each trip deals all its proposals among the paths that still wait.
    def trip(state: _Progress) -> _Progress:
        active = unfinished(state)
        queue, length = queue_of(state.waiting)
        length = jnp.maximum(length, 1)
        paths = stored(take(queue, lax.rem(slots, length)))
        tries = on_all_cores(state.tries, slots)
        proposals, log_u = propose(seed, tries, step.log_weights, len(slots))
        pairs = particles_at(step.particles, proposals), particles_at(step.states, paths)
        density, highest = cleaned(jax.vmap(step.log_transition)(*pairs))
        accepted = active & (log_u.astype(float) + bound <= density)
        # For each path, 1 + the slot of the last proposal that it accepted, or 0.
        winner = jnp.zeros(count, jnp.int32).at[paths]
        last = winner.max(jnp.where(accepted, slots + 1, 0), mode="promise_in_bounds")
        return _Progress(
            state.tries + jnp.where(active, len(slots) // length, 0),
            state.waiting & (last == 0),
            jnp.where(last > 0, take(proposals, jnp.maximum(last - 1, 0)), state.chosen),
            jnp.maximum(state.max_log_density, jnp.where(active, highest, -jnp.inf)),
        )

    lowest = jnp.array(-jnp.inf, float)
    start = _Progress(jnp.int32(0), jnp.ones(count, bool), step.parents, lowest)
    end = while_any(unfinished, trip, start)
    drawn = Drawn(end.chosen, Diagnostics(end.max_log_density, jnp.array(False)))
    capped = step._replace(bound=bound)
    return draw_waiting(seed, capped, end.waiting, drawn, expected=_PROPOSAL_COST)

"""The two backward methods that propose particles by weight: Metropolis and rejection.

Reference:
    Bunch and Godsill (2013), Improved particle approximations to the joint smoothing
    distribution using Markov chain Monte Carlo. Douc, Garivier, Moulines and Olsson (2011),
    Sequential Monte Carlo smoothing for general state space hidden Markov models. Dau and
    Chopin (2023), On backward smoothing algorithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._random.bits import Seed
from jaxresample._smoothing.draws import (
    Crossing,
    Diagnostics,
    Drawn,
    cleaned,
    propose,
    queue_of,
)
from jaxresample._smoothing.exact import draw_waiting
from jaxresample._xla.control import indices, only_if, while_any
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.threads import on_all_cores


class _Chains(NamedTuple):
    chosen: Array
    log_density: Array


class _Proposal(NamedTuple):
    chosen: Array
    log_density: Array
    log_u: Array
    is_due: Array  # false for the spare steps of the last trip


def metropolis(seed: Seed, crossing: Crossing, num_steps: int) -> Drawn:
    """A short chain for each path, from the filter's own ancestor."""
    count = len(crossing.parents)
    # Few paths take several steps on each trip, since a trip also costs O(N).
    group = max(1, min(num_steps, len(crossing.log_weights) // count))

    def density(index: Array) -> Array:
        previous = particles_at(crossing.particles, index)
        return stored(jax.vmap(crossing.log_transition)(previous, crossing.states))

    def trip(chains: _Chains, first: Array) -> tuple[_Chains, Array]:
        first = on_all_cores(first, crossing.log_weights)
        drawn = propose(seed, first, crossing.log_weights, group * count)
        index, log_u = (part.reshape(group, count) for part in drawn)
        new, highest = cleaned(jax.vmap(density)(index))
        is_due = first + indices(group) < num_steps
        proposals = _Proposal(index, new, log_u.astype(float), is_due)
        return lax.scan(_accept, chains, proposals)[0], highest

    alive = take(crossing.log_weights, crossing.parents) > -jnp.inf
    start, highest = cleaned(jnp.where(alive, density(crossing.parents), -jnp.inf))
    firsts = group * indices(-(-num_steps // group))
    end, later = lax.scan(trip, _Chains(crossing.parents, start), firsts)
    highest = jnp.max(jnp.append(later, highest))
    drawn = Drawn(end.chosen, Diagnostics(highest, jnp.array(False)))
    # A chain may end on a particle that cannot precede the state, if it started on one.
    stuck = end.log_density == -jnp.inf
    return only_if(
        jnp.any(stuck), lambda: draw_waiting(seed, crossing, stuck, drawn), drawn
    )


def _accept(chains: _Chains, new: _Proposal) -> tuple[_Chains, None]:
    moves = new.is_due & (new.log_u + chains.log_density <= new.log_density)
    index = jnp.where(moves, new.chosen, chains.chosen)
    return _Chains(index, jnp.where(moves, new.log_density, chains.log_density)), None


# A proposal costs about as much as this many terms of an exact draw.
_PROPOSAL_COST = 16


class _Waiting(NamedTuple):
    tries: Array  # that each waiting path has had
    waiting: Array
    chosen: Array
    max_log_density: Array


def rejection(seed: Seed, crossing: Crossing) -> Drawn:
    """Accepts with probability ``density / bound``, until an exact draw is cheaper."""
    assert crossing.bound is not None
    count, size = len(crossing.parents), len(crossing.log_weights)
    slots = indices(max(count, size))
    # With a NaN or -inf bound, reject all, so that every path gets an exact draw.
    bound = jnp.where(crossing.bound > -jnp.inf, crossing.bound, jnp.inf)

    def unfinished(state: _Waiting) -> Array:
        many = jnp.sum(state.waiting) > _PROPOSAL_COST * len(slots) // size
        return many & (state.tries < size // _PROPOSAL_COST)

    # Each trip deals all its proposals among the paths that still wait.
    def trip(state: _Waiting) -> _Waiting:
        active = unfinished(state)
        queue, length = queue_of(state.waiting)
        length = jnp.maximum(length, 1)
        paths = stored(take(queue, lax.rem(slots, length)))
        tries = on_all_cores(state.tries, slots)
        proposals, log_u = propose(seed, tries, crossing.log_weights, len(slots))
        pairs = (
            particles_at(crossing.particles, proposals),
            particles_at(crossing.states, paths),
        )
        density, highest = cleaned(jax.vmap(crossing.log_transition)(*pairs))
        accepted = active & (log_u.astype(float) + bound <= density)
        # For each path, 1 + the slot of the last proposal that it accepted, or 0.
        winner = jnp.zeros(count, jnp.int32).at[paths]
        last = winner.max(jnp.where(accepted, slots + 1, 0), mode="promise_in_bounds")
        return _Waiting(
            state.tries + jnp.where(active, len(slots) // length, 0),
            state.waiting & (last == 0),
            jnp.where(last > 0, take(proposals, jnp.maximum(last - 1, 0)), state.chosen),
            jnp.maximum(state.max_log_density, jnp.where(active, highest, -jnp.inf)),
        )

    lowest = jnp.array(-jnp.inf, float)
    start = _Waiting(jnp.int32(0), jnp.ones(count, bool), crossing.parents, lowest)
    end = while_any(unfinished, trip, start)
    drawn = Drawn(end.chosen, Diagnostics(end.max_log_density, jnp.array(False)))
    capped = crossing._replace(bound=bound)
    return draw_waiting(seed, capped, end.waiting, drawn, expected=_PROPOSAL_COST)

"""A short Metropolis chain for each path, which starts at the filter's own ancestor.

Reference:
    Bunch and Godsill (2013), Improved particle approximations to the joint smoothing
    distribution using Markov chain Monte Carlo. Dau and Chopin (2023), On backward
    smoothing algorithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._random.bits import Seed
from jaxresample._smoothing.exact import draw_waiting
from jaxresample._smoothing.step import Diagnostics, Drawn, Step, cleaned, propose
from jaxresample._xla.control import indices, only_if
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


def metropolis(seed: Seed, step: Step, num_steps: int) -> Drawn:
    """Proposes by weight, so that a step accepts by the ratio of the densities alone."""
    count = len(step.parents)
    # Few paths take several steps on each trip, since a trip also costs O(N).
    group = max(1, min(num_steps, len(step.log_weights) // count))

    def density(index: Array) -> Array:
        previous = particles_at(step.particles, index)
        return stored(jax.vmap(step.log_transition)(previous, step.states))

    def trip(chains: _Chains, first: Array) -> tuple[_Chains, Array]:
        first = on_all_cores(first, step.log_weights)
        drawn = propose(seed, first, step.log_weights, group * count)
        index, log_u = (part.reshape(group, count) for part in drawn)
        new, highest = cleaned(jax.vmap(density)(index))
        is_due = first + indices(group) < num_steps
        proposals = _Proposal(index, new, log_u.astype(float), is_due)
        return lax.scan(_accept, chains, proposals)[0], highest

    alive = take(step.log_weights, step.parents) > -jnp.inf
    start, highest = cleaned(jnp.where(alive, density(step.parents), -jnp.inf))
    firsts = group * indices(-(-num_steps // group))
    end, later = lax.scan(trip, _Chains(step.parents, start), firsts)
    highest = jnp.max(jnp.append(later, highest))
    drawn = Drawn(end.chosen, Diagnostics(highest, jnp.array(False)))
    # A chain may end on a particle that cannot precede the state, if it started on one.
    stuck = end.log_density == -jnp.inf
    return only_if(jnp.any(stuck), lambda: draw_waiting(seed, step, stuck, drawn), drawn)


def _accept(chains: _Chains, new: _Proposal) -> tuple[_Chains, None]:
    moves = new.is_due & (new.log_u + chains.log_density <= new.log_density)
    index = jnp.where(moves, new.chosen, chains.chosen)
    return _Chains(index, jnp.where(moves, new.log_density, chains.log_density)), None

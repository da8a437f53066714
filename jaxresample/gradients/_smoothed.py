"""The smoothed gradient. Below, sg is ``stop_gradient``."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import replace_dead, select
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._random.bits import Seed, random_bits, uniform_index
from jaxresample._random.slots import SlotKeys
from jaxresample._smc.core import FeynmanKac, Parents, RowKeys, Transition
from jaxresample._smc.model import LogDensity, Rows, for_each_particle
from jaxresample._smc.options.gradient import Gradient
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, Particles, Row
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.derivatives import detached, differentiated_as, zero_with_derivative
from jaxresample._xla.loops.threads import on_all_cores
from jaxresample._xla.tracing import as_constant, with_derivatives_of
from jaxresample.gradients._noiseless import Noiseless, find_noiseless


class _Candidates(NamedTuple):
    """A candidate parent for each particle."""

    particles: Particles
    log_weights: Array


class _Smoothed(Gradient):
    """One Metropolis step towards the law of each particle's parent, given the particle.

    The draws x are constants, but for any `Noiseless` part. That law gives parent j the
    log-probability, less a constant,

        v(j, i) = w[j] + log_propagate(previous[j], x[i]) + log_weight(previous[j], x[i]).

    The chain starts at i, proposes a uniform J, and accepts with probability
    p = min(1, exp(v(J, i) - v(i, i))). The new log-weight takes its derivatives from the
    average over the chain's start and end:

        log((1 - p / 2) exp(v(i, i) - sg v(i, i)) + (p / 2) exp(v(J, i) - sg v(J, i))).

    Averaging the exponentials, not the logs, makes second derivatives right too.
    """

    def __init__(self, log_propagate: LogDensity, num_proposals: int) -> None:
        self.log_propagate, self.num_proposals = log_propagate, num_proposals

    def require_suitable(self, fk: FeynmanKac) -> None:
        if not fk.has_lineages:
            raise ValueError(
                "gradients.smoothed cannot follow a move: the move changes the particles "
                "by a law whose derivative log_propagate does not give. Pass move=None "
                "when you take this gradient."
            )

    def wrap(self, inner: FeynmanKac) -> FeynmanKac:
        def mutate(
            fk: FeynmanKac, keys: RowKeys, parents: Parents, row: Rows
        ) -> Transition:
            def propagate(keys: SlotKeys, previous: Particles, row: Rows) -> Particles:
                return as_constant(lambda: fk.model.propagate(keys, previous, row))

            model = fk.model._replace(propagate=propagate)
            return inner.mutate(replace(fk, model=model), keys, parents, row)

        def select(key: Key, state: FilterState, row: Rows) -> Parents:
            parents = inner.select(key, state, row)
            # Whatever derivative a weighted scheme gave, each weight has its ancestor's.
            own = inner.population.look_up(state.log_weights, parents.ancestors)
            return parents._replace(log_weights=differentiated_as(own, parents.log_weights))

        return super().wrap(replace(inner, mutate=mutate, select=select))

    def attach(
        self, fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
    ) -> Transition:
        new = new._replace(particles=detached(new.particles))
        each = for_each_particle(self.log_propagate, "log_propagate")
        log_propagate = fk.population.with_auto_axes(each, split=[0, 1])

        def twins() -> tuple[Array, Particles, Array]:
            noiseless = find_noiseless(log_propagate, fk, keys, new, row)
            before = _predictive(log_propagate, new, row.data)
            after = self._averaged(log_propagate, fk, keys, new, row, noiseless)
            return before + noiseless.guard, noiseless.particles, after + noiseless.guard

        values = new.parents.log_weights, new.particles, new.log_weights
        before, particles, after = with_derivatives_of(twins, values)
        # These derivatives follow no lineage, so that of a lineage's statistic is NaN.
        guard = zero_with_derivative(jnp.sum(after) * jnp.inf * 0)
        notes = {**new.parents.notes, "lineage_guard": guard}
        parents = new.parents._replace(log_weights=before, notes=notes)
        return Transition(parents, particles, after)

    def _averaged(
        self,
        log_propagate: LogDensity,
        fk: FeynmanKac,
        keys: SlotKeys,
        new: Transition,
        row: Rows,
        noiseless: Noiseless,
    ) -> Array:
        population = fk.population
        # A survivor stands in for each dead particle, whose derivative may be NaN.
        given = _Candidates(new.parents.particles, new.parents.log_weights)
        own, x = replace_dead((given, new.particles), new.log_weights)
        candidates = given._replace(particles=replace_dead(*given))

        def v(parents: _Candidates) -> Array:
            log_density = log_propagate(parents.particles, x, row.data)
            log_g = fk.model.log_weight(parents.particles, noiseless.particles, row)
            return parents.log_weights + log_density + log_g

        v_own = v(own)
        from_own = jnp.exp(zero_with_derivative(v_own))

        def add_proposal(total: Array, number: Array) -> tuple[Array, None]:
            j = _uniform_slots(keys.seed, keys.slots, on_all_cores(number, total))
            proposed = jax.tree.map(lambda leaf: population.look_up(leaf, j), candidates)
            log_ratio = as_constant(lambda: v(proposed) - v_own)
            p = jnp.where(log_ratio > -jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
            p = jnp.where(noiseless.follows_from(proposed.particles), p, 0)
            # An impossible parent is not differentiated, as 0 times its NaN would be NaN.
            from_proposed = jnp.exp(zero_with_derivative(v(select(p > 0, proposed, own))))
            return total + p / (2 * self.num_proposals) * (from_proposed - from_own), None

        total = lax.scan(add_proposal, from_own, indices(self.num_proposals))[0]
        return jnp.log(total) * (1 + _nan_if_ruled_out(v_own, new.log_weights))


def _predictive(log_propagate: LogDensity, new: Transition, data_t: Row) -> Array:
    """The log-weights under which the new particles predict the row, for a tracker."""
    previous, x = replace_dead(
        (new.parents.particles, new.particles), new.parents.log_weights
    )
    defined = as_constant(lambda: jnp.isfinite(log_propagate(previous, x, data_t)))
    previous, x = replace_dead((previous, x), jnp.where(defined, 0, -jnp.inf))
    return new.parents.log_weights + log_propagate(previous, x, data_t)


def _nan_if_ruled_out(v_own: Array, log_weights: Array) -> Array:
    """NaN for each live particle whose own step ``log_propagate`` rules out, or else 0."""
    allowed = jnp.isfinite(v_own) | ~jnp.isfinite(log_weights)
    require(
        lambda: allowed,
        "log_propagate is not finite for the step that model.propagate drew for particle "
        "{index}, so the gradient is NaN. It must be the density of what propagate draws.",
    )
    return nan_unless(allowed).astype(v_own.dtype)


@kernel()
def _uniform_slots(seed: Seed, slots: Array, number: Array) -> Array:
    # The model's own keys use step 0 of this seed.
    return uniform_index(random_bits(seed, slots, ~number), len(slots))[0]

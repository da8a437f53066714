"""The paper's Code 1: resample, propagate, weight."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_size
from jaxresample._random.bits import seed_from
from jaxresample._random.keys import keys_for
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc import ledger, options
from jaxresample._smc.model import Model, require_model, settle_types
from jaxresample._smc.ordering import Order, sorter
from jaxresample._smc.population import hold
from jaxresample._smc.resample import Resampler, as_threshold
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import replicated

Keys = tuple[Array, Array, Any]


def step_keys(key: Array) -> Keys:
    """The keys of one step. A scan makes all of its own first, which saves launches."""
    resample_key, move_key, model_key = keys_for(key, indices(3))
    return resample_key, move_key, seed_from(model_key)


class Stepper:
    """A filter whose options have each been turned into a piece of its step."""

    def __init__(
        self,
        model: Model,
        num_particles: int,
        *,
        scheme: Scheme,
        ess_threshold: ArrayLike,
        summary: options.Summary | None,
        move: options.Move | None,
        lookahead: options.Lookahead | None,
        order: Order | None,
        in_place: bool,
        mesh: Mesh | None,
    ) -> None:
        require_model(model)
        require_scheme(scheme)
        size = as_size(num_particles, "num_particles", least=1)
        self.model, self.population = model, hold(size, in_place, mesh)
        threshold, sort = as_threshold(ess_threshold), sorter(order, mesh)
        plain = Resampler(self.population, scheme, threshold, size, sort)
        self.resample = options.looking_ahead(lookahead, plain)
        self.bound = getattr(scheme, "keywords", {}).get("log_max_weight")
        self.move = options.moving(move, self.population)
        self.summary = options.summarising(summary, self.population)

    def init(self, key: Array) -> FilterState:
        """N draws from the prior, with equal weights."""
        zeros = self.population.place(jnp.zeros(self.population.size))
        return ledger.first_state(self.population.initial(self.model, key), zeros)

    def settle(self, state: FilterState, data_t: Any) -> FilterState:
        """The state with the types, scale and place that `step` expects."""
        state = ledger.beneath(jax.tree.map(replicated, state), self.bound)
        settled = self.population.adopt(partial(settle_types, self.model), [0])
        particles = self.population.place(settled(state.particles, data_t))
        return state._replace(particles=particles)

    def step(
        self, keys: Keys, state: FilterState, data_t: Any, observed: Array | None
    ) -> tuple[FilterState, StepInfo]:
        """Takes in one row."""
        resample_key, move_key, model_key = keys
        # Resample.
        old = self.resample(resample_key, state, data_t, observed)
        old = old._replace(log_weights=ledger.uncounted(old.log_weights, state.carry))
        previous = self.move(move_key, old, data_t)
        # Propagate and weight.
        particles, log_weights = self.population.advance(
            self.model, model_key, previous, old.log_weights, data_t, observed
        )
        # Report.
        state, increment = ledger.next_state(state, particles, log_weights, observed)
        return state, StepInfo(
            increment,
            state.ess,
            jnp.asarray(old.resampled),
            ledger.status_of(increment),
            old.ancestors,
            self.summary(particles, log_weights),
        )

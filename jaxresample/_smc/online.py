"""The paper's Code 1 as an init and a step, for data that arrives a row at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_key, as_size
from jaxresample._random.keys import keys_for
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.ledger import _Carry as _Carry  # Pickles look for it here.
from jaxresample._smc.ledger import first_state, next_state, status_of, uncounted
from jaxresample._smc.model import Model, require_model, settle_types
from jaxresample._smc.options import Move, Summary, moving, summarising
from jaxresample._smc.population import hold
from jaxresample._smc.resample import Resampler, as_threshold
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._xla.control import indices


class Filter(NamedTuple):
    """A filter for data that arrives a row at a time. Both functions are compiled.

    Attributes:
        init: ``init(key)`` gives the first `FilterState`.
        step: ``step(key, state, data_t, observed=None)`` resamples, propagates and
            weighs, and gives the new `FilterState` and a `StepInfo`.
    """

    init: Callable[[Array], FilterState]
    step: Callable[..., tuple[FilterState, StepInfo]]


def make_filter(
    model: Model,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 0.5,
    summary: Summary | None = None,
    move: Move | None = None,
    in_place: bool = False,
    mesh: Mesh | None = None,
) -> Filter:
    """Builds the init and step functions that `particle_filter` scans over its data.

    Args:
        model: As for `particle_filter`, like all the other arguments.
        num_particles: N.
        scheme: The resampling scheme.
        ess_threshold: The share of N below which the ESS triggers resampling.
        summary: What to report of each step's population.
        move: What to do to the population after resampling.
        in_place: Whether to overwrite the population. Outside a loop this saves memory
            only with ``jax.jit(step, donate_argnums=1)``.
        mesh: The devices to shard the particles over.

    Returns:
        The pair ``(init, step)``.

    Example:
        >>> coin = jaxresample.Model(
        ...     init=lambda key: 0.5,
        ...     propagate=lambda key, p, heads: p,
        ...     log_weight=lambda _, p, heads: jnp.log(jnp.where(heads, p, 1 - p)),
        ... )
        >>> init, step = jaxresample.make_filter(coin, 10)
        >>> state, info = step(jax.random.key(1), init(key), True)
        >>> print(jnp.exp(state.log_likelihood).round(3))
        0.5
    """
    require_model(model)
    require_scheme(scheme)
    size = as_size(num_particles, "num_particles", least=1)
    population = hold(size, in_place, mesh)
    resample = Resampler(population, scheme, as_threshold(ess_threshold), size)
    moved, report = moving(move, population), summarising(summary, population)
    settled = population.adopt(partial(settle_types, model), [0])

    def init(key: Array) -> FilterState:
        particles = population.initial(model, as_key(key))
        return first_state(particles, population.place(jnp.zeros(size)))

    def step(
        key: Array, state: FilterState, data_t: Any, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        _require_state(state, size)
        resample_key, move_key, model_key = keys_for(as_key(key), indices(3))
        observed, previous = _as_flag(observed), settled(state.particles, data_t)

        weights = state.log_weights, state.ess, state.carry.log_mean
        old = resample(resample_key, previous, *weights)
        old = old._replace(log_weights=uncounted(old.log_weights, state.carry))
        previous = moved(move_key, old, data_t)

        particles, gain = population.advance(model, model_key, previous, data_t, observed)
        log_weights = population.place(old.log_weights + gain)

        state, increment = next_state(state, particles, log_weights, observed)
        record = increment, state.ess, jnp.asarray(old.resampled), status_of(increment)
        return state, StepInfo(*record, old.ancestors, report(particles, log_weights))

    return Filter(jax.jit(population.enclose(init)), jax.jit(population.enclose(step)))


def _require_state(state: Any, size: int) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be a FilterState, got {type(state).__name__}. Call "
            "step(key, state, data_t) with the state from init or from the last step."
        )
    if state.log_weights.shape != (size,):
        raise ValueError(
            f"This filter has num_particles = {size}, but the state's log_weights have "
            f"shape {state.log_weights.shape}. Use jax.vmap for a batch of states."
        )


def _as_flag(observed: ArrayLike | None) -> Array | None:
    if observed is not None and jnp.shape(observed) != ():
        raise ValueError(
            f"observed must be one flag for the row, got shape {jnp.shape(observed)}. "
            "Mask parts of an observation inside model.log_weight."
        )
    return None if observed is None else jnp.asarray(observed, bool)

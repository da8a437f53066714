"""The states that users hold: making and checking them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import count_particles, require_a_weight_each
from jaxresample._checks.data import as_columns, is_on_host, on_device
from jaxresample._checks.inputs import as_log_weights, as_scalar, require_usable
from jaxresample._legacy import real_rows
from jaxresample._numerics.log_weights import normalised
from jaxresample._smc import ledger
from jaxresample._smc.results import FilterResult, FilterState
from jaxresample._types import Particles


def filter_state(
    particles: Particles,
    log_weights: ArrayLike | None = None,
    *,
    log_likelihood: ArrayLike = 0.0,
) -> FilterState:
    """Makes a state from any weighted population, for ``start=`` or for ``step``.

    Args:
        particles: A pytree whose leaves all have a leading axis of length N.
        log_weights: N log-weights, of which only the ratios count. Equal by default.
        log_likelihood: What the filter's own increments will be added to.

    Returns:
        A `FilterState`.

    Example:
        >>> coins = jaxresample.Model(
        ...     init=lambda key: 0.5,
        ...     propagate=lambda key, p, heads: p,
        ...     log_weight=lambda _, p, heads: jnp.log(jnp.where(heads, p, 1 - p)),
        ... )
        >>> start = jaxresample.filter_state([0.2, 0.6], jnp.log(jnp.array([1, 3])))
        >>> result = jaxresample.particle_filter(key, coins, [True], 2, start=start)
        >>> print(jnp.exp(result.log_likelihood).round(3))
        0.5
    """
    particles = on_device(as_columns(particles, "particles"), "particles")
    size = count_particles(particles)
    if not size:
        raise ValueError("particles must hold an array with at least one particle in it.")
    if log_weights is not None:
        log_weights = require_usable(as_log_weights(log_weights)[0])
        require_a_weight_each(particles, size, log_weights)
    total = as_scalar(log_likelihood, "log_likelihood")
    # What float32 cannot hold of a float64 total still takes part in the sum.
    roundoff = 0.0
    if isinstance(total, np.ndarray) and np.isfinite(total):
        roundoff = float(total) - float(total.astype(jax.dtypes.canonicalize_dtype(float)))
    weights = jnp.zeros(size)
    if log_weights is not None:
        # Traced weights that define no distribution show in the log-likelihood.
        top = jnp.max(log_weights)
        weights = jnp.where(jnp.isfinite(top), normalised(log_weights), log_weights)
    return ledger.weighted(particles, weights, total, roundoff)


def as_state(state: object, name: str, size: int) -> FilterState:
    """A stored or edited state of ``size`` particles, as arrays."""
    if not isinstance(state, FilterState):
        raise TypeError(
            f"{name} must be a FilterState, got {type(state).__name__}. Pass the state "
            "from init, from the last step, or from filter_state(particles, log_weights). "
            "start may also be a whole FilterResult."
        )
    if is_on_host(state):
        state = _from_host(state, name)
    if state.log_weights.shape != (size,) or count_particles(state.particles) != size:
        raise ValueError(
            f"This filter has num_particles = {size}, but {name} has log_weights of shape "
            f"{state.log_weights.shape} and {count_particles(state.particles)} particles. "
            "Change their number with resample, or use jax.vmap for a batch of states."
        )
    return state


def as_start(start: object, size: int, has_tracker: bool) -> FilterState:
    """`as_state`, which here may also be the end of a `FilterResult`."""
    if isinstance(start, FilterResult):
        if has_tracker:
            raise ValueError(
                "A FilterResult does not hold a tracker's state, so a run from it would "
                "lose what the tracker has seen. Go on with Filter.run, from the state "
                "that it returns; or pass start=filter_state(...) to begin afresh."
            )
        state = FilterState(
            start.particles, start.log_weights, start.log_likelihood, start.ess, ()
        )
        state = as_state(state, "start", size)
        return state._replace(
            carry=ledger.ledger_after(start.increments, real_rows(start), state.log_weights)
        )
    return as_state(start, "start", size)


def _from_host(state: FilterState, name: str) -> FilterState:
    where = f"{name}.particles"
    log_weights = state.log_weights
    if np.ndim(log_weights) == 1:
        log_weights, offset = as_log_weights(log_weights)
        log_weights += offset
    particles = on_device(as_columns(state.particles, where), where)
    return state._replace(particles=particles, log_weights=log_weights)

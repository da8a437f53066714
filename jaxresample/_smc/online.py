"""The paper's Code 1 as an init and a step, for data that arrives a row at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_key, as_size
from jaxresample._numerics.log_weights import shifted
from jaxresample._numerics.summaries import summarise
from jaxresample._random.keys import keys_for
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.in_place import advance_in_place, initial_particles_in_place
from jaxresample._smc.mesh import place_on
from jaxresample._smc.model import (
    Model,
    advance,
    advance_padded,
    conform,
    initial_particles,
    require_model,
    settle_types,
)
from jaxresample._smc.resample import as_threshold, is_due, resample_if
from jaxresample._smc.results import FilterState, Status, StepInfo
from jaxresample._xla.control import indices, only_if
from jaxresample._xla.records import exportable

Summary = Callable[[Any, Array], Any]
Move = Callable[[Array, Any, Array, Any], Any]


class Filter(NamedTuple):
    """A filter for data that arrives a row at a time. Both functions are compiled.

    Attributes:
        init: ``init(key)`` gives the first `FilterState`.
        step: ``step(key, state, data_t, observed=None)`` resamples, propagates and
            weighs, and gives the new `FilterState` and a `StepInfo`.
    """

    init: Callable[[Array], FilterState]
    step: Callable[..., tuple[FilterState, StepInfo]]


@exportable
class _Carry(NamedTuple):
    log_mean: Array  # of the weights
    counted: Array  # the part of log_mean that is already in the log-likelihood
    roundoff: Array  # what the log-likelihood's float is too short to hold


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
    for name, option in (("summary", summary), ("move", move)):
        if not (option is None or callable(option)):
            raise TypeError(f"{name} must be a function or None, got {option!r}.")
    size = as_size(num_particles, "num_particles", least=1)
    threshold = as_threshold(ess_threshold)
    placement = place_on(mesh, size, in_place)

    advance_all = (
        advance_in_place if in_place else advance if mesh is not None else advance_padded
    )

    def init(key: Array) -> FilterState:
        draw = partial(initial_particles_in_place if in_place else initial_particles, model)
        slots = placement.place(indices(size))
        particles = placement.call(draw, as_key(key), slots, split=[1])
        zero = jnp.zeros(())
        particles, log_weights = placement.place((particles, jnp.zeros(size)))
        return FilterState(
            particles, log_weights, zero, zero + size, _Carry(zero, zero, zero)
        )

    def step(
        key: Array, state: FilterState, data_t: Any, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        _require_state(state, size)
        resample_key, move_key, model_key = keys_for(as_key(key), indices(3))
        observed, carry = _as_flag(observed), state.carry
        previous = placement.call(
            partial(settle_types, model), state.particles, data_t, split=[0]
        )

        due = placement.call(lambda ess: is_due(ess, threshold, size), state.ess)
        previous, log_weights, ancestors, resampled = resample_if(
            due, resample_key, previous, state.log_weights, carry.log_mean,
            scheme, size, in_place, placement,
        )  # fmt: skip
        # Equal weights become exactly 0, so the scheme next sees the model's own.
        log_weights = jnp.where(
            jnp.isfinite(carry.log_mean), log_weights - carry.counted, 0
        )
        if move is not None:
            arguments = move_key, previous, _normalised(log_weights), data_t
            moved = partial(placement.call, move, *arguments, split=[1, 2])
            previous = only_if(
                due, lambda: conform("move", moved(), arguments[1]), previous
            )

        particles, gain = placement.call(
            partial(advance_all, model),
            model_key, previous, placement.place(indices(size)), data_t, observed,
            split=[1, 2],
        )  # fmt: skip
        particles, log_weights = placement.place((particles, log_weights + gain))

        ess, log_mean = summarise(log_weights)
        increment = log_mean if observed is None else jnp.where(observed, log_mean, 0)
        total, roundoff = _add(state.log_likelihood, carry.roundoff, increment)
        report = None
        if summary is not None:
            report = placement.call(
                summary, particles, _normalised(log_weights), split=[0, 1]
            )
        return (
            FilterState(
                particles, log_weights, total, ess, _Carry(log_mean, increment, roundoff)
            ),
            StepInfo(increment, ess, resampled, _status(increment), ancestors, report),
        )

    return Filter(placement.compile(init), placement.compile(step))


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


def _normalised(log_weights: Array) -> Array:
    """Log-weights whose exponentials sum to 1, or all NaN if any is NaN."""
    normalised = jax.nn.log_softmax(shifted(log_weights))
    return jnp.where(jnp.any(jnp.isnan(log_weights)), jnp.nan, normalised)


def _add(total: Array, roundoff: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum: float32 alone loses whole nats over 100,000 steps."""
    term = increment + roundoff
    new = total + term
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - total), 0))


def _status(increment: Array) -> Array:
    status = jnp.where(increment < 0, Status.IMPOSSIBLE.value, Status.INFINITE.value)
    status = jnp.where(jnp.isnan(increment), Status.NAN.value, status)
    return jnp.where(jnp.isfinite(increment), Status.OK.value, status).astype(jnp.int32)

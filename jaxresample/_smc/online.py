"""The filter as an init and a step, for data that arrives a row at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.data import as_row, is_on_host
from jaxresample._checks.inputs import as_key
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.ledger import _Carry as _Carry  # Pickles look for it here.
from jaxresample._smc.ledger import reconciled
from jaxresample._smc.model import Model
from jaxresample._smc.options import Lookahead, Move, Summary
from jaxresample._smc.ordering import Order
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._smc.start import as_state
from jaxresample._smc.step import Stepper, step_keys


class Filter(NamedTuple):
    """A filter for data that arrives a row at a time. Both functions are compiled.

    Attributes:
        init: ``init(key)`` gives the first `FilterState`.
        step: ``step(key, state, data_t, observed=None)`` resamples, propagates and
            weighs, and gives the new `FilterState` and a `StepInfo`. Log-weights that
            were edited in between count as if the model had given them.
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
    lookahead: Lookahead | None = None,
    order: Order | None = None,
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
        lookahead: A guess at the next row's log-likelihood, to resample by.
        order: The order in which the scheme sees the particles.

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
    stepper = Stepper(
        model,
        num_particles,
        scheme=scheme,
        ess_threshold=ess_threshold,
        summary=summary,
        move=move,
        lookahead=lookahead,
        order=order,
        in_place=in_place,
        mesh=mesh,
    )
    population = stepper.population

    @jax.jit
    @population.enclose
    def init(key: Array) -> FilterState:
        return stepper.init(as_key(key))

    @jax.jit
    @population.enclose
    def step(
        key: Array, state: FilterState, data_t: Any, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        data_t, flag = as_row(data_t, observed)
        state = stepper.settle(
            reconciled(as_state(state, "state", population.size)), data_t
        )
        return stepper.step(step_keys(as_key(key)), state, data_t, flag)

    # jax.jit would narrow what is still on the host, and drop its masks, in silence.
    @functools.wraps(step, updated=())
    def from_host(
        key: Array, state: FilterState, data_t: Any, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        if is_on_host(state):
            state = as_state(state, "state", population.size)
        return step(key, population.admit(state), *as_row(data_t, observed))

    for method in ("trace", "lower", "eval_shape", "clear_cache"):
        setattr(from_host, method, getattr(step, method))
    return Filter(init, from_host)

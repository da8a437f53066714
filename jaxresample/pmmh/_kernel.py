"""One step of one chain."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxresample._checks.inputs import as_key
from jaxresample._checks.returns import as_log_density, same_shapes, shapes_of
from jaxresample._smoothing.backward import trace_lineages
from jaxresample._types import Key, Paths
from jaxresample._xla.control import only_if
from jaxresample.pmmh._arguments import (
    as_box,
    as_parameters,
    checked_start,
    prior_at,
    require_functions,
)
from jaxresample.pmmh._box import inside, log_jacobian, moved
from jaxresample.pmmh._types import (
    Bounds,
    Box,
    ChainInfo,
    ChainState,
    LogPrior,
    Parameters,
    RunFilter,
)

Init = Callable[[Key, Parameters], ChainState]
Step = Callable[[Key, ChainState], tuple[ChainState, ChainInfo]]


def kernel(
    log_prior: LogPrior, run_filter: RunFilter, *, bounds: Bounds = None
) -> tuple[Init, Step]:
    """Makes a random walk on the parameters that leaves their posterior invariant.

    Both functions are pure, for ``jit``, ``vmap`` and ``scan``. The state keeps its
    estimate of the likelihood, but not its prior, so a larger sampler may change the
    prior between steps. Nothing is tuned: steps have a length of about 0.5 until you
    replace the state's ``proposal``, or take a state from `sample`.

    Args:
        log_prior: ``log_prior(parameters)`` gives the log density of the parameters as you
            name them, up to a constant. Add no Jacobian for the bounds.
        run_filter: ``run_filter(key, parameters)`` gives a filter's result, or a
            log-likelihood alone, whose exponential must be unbiased.
        bounds: A pytree prefix of the parameters, of pairs ``(low, high)`` with None for
            no bound. A dict may leave keys out. Without any, a state keeps its own.

    Returns:
        ``init(key, parameters)``, which gives a `ChainState`, and ``step(key, state)``,
        which gives the next one and a `ChainInfo`.

    Example:
        >>> init, step = jaxresample.pmmh.kernel(
        ...     log_prior=lambda rate: -rate,
        ...     run_filter=lambda key, rate: 3 * jnp.log(rate) - rate,
        ...     bounds=(0, None),
        ... )
        >>> def draw(state, key):
        ...     state, info = step(key, state)
        ...     return state, state.parameters
        >>> _, rates = jax.lax.scan(draw, init(key, 1.0), jax.random.split(key, 50_000))
        >>> print(f"{rates.mean():.1f}")
        2.0

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    require_functions(log_prior, run_filter)

    def init(key: Key, parameters: Parameters) -> ChainState:
        key = as_key(key)
        parameters, box = checked_start(log_prior, as_parameters(parameters), bounds)
        log_likelihood, path = estimate(run_filter, key, parameters)
        # Steps that depended on the start would not leave a batch of draws invariant.
        size = len(box[0])
        proposal = 0.5 / size**0.5 * jnp.eye(size, dtype=box[0].dtype)
        return first_state(parameters, log_likelihood, path, proposal, box)

    def step(key: Key, state: ChainState) -> tuple[ChainState, ChainInfo]:
        if not isinstance(state, ChainState):
            raise TypeError(
                f"state must be a ChainState, got {type(state).__name__}. Make one with "
                "init(key, parameters), and unpack step's result as state, info."
            )
        size = len(state.bounds[0])
        if jnp.shape(state.proposal) != (size, size):
            raise ValueError(
                "step takes the state of one chain, whose proposal is a (D, D) matrix for "
                f"D parameters; got shape {jnp.shape(state.proposal)}. Use jax.vmap for "
                "several chains."
            )
        if bounds is not None:
            state = replace(state, bounds=as_box(bounds, state.parameters))
        direction_key, key = jax.random.split(as_key(key))
        direction = jax.random.normal(direction_key, (size,), state.proposal.dtype)
        return try_step(log_prior, run_filter, key, state, state.proposal @ direction)

    return init, step


def first_state(
    parameters: Parameters,
    log_likelihood: Array,
    path: Paths | None,
    proposal: Array,
    box: Box,
) -> ChainState:
    """A state that has taken no step. A failed estimate counts as -inf."""
    log_likelihood = jnp.where(jnp.isfinite(log_likelihood), log_likelihood, -jnp.inf)
    zero = jnp.zeros((), jnp.int32)
    return ChainState(parameters, log_likelihood, path, proposal, box, zero, zero)


def estimate(
    run_filter: RunFilter, key: Key, parameters: Parameters
) -> tuple[Array, Paths | None]:
    """A new log-likelihood, and one path drawn by weight if the filter kept a history."""
    filter_key, path_key = jax.random.split(key)
    result = run_filter(filter_key, parameters)
    log_likelihood = as_log_density(
        getattr(result, "log_likelihood", result),
        "run_filter",
        (),
        "the result of one filter, or one log-likelihood",
        "Sum the log-likelihoods of independent series, and give repeats to pool_runs.",
    )
    history = getattr(result, "history", None)
    if history is None:
        return log_likelihood, None
    # Unless the history's own log-weights are read, XLA never stores them.
    log_weights = getattr(result, "log_weights", history.log_weights[-1])
    last = jax.random.categorical(path_key, jax.nn.log_softmax(log_weights))
    return log_likelihood, trace_lineages(history, last)


def try_step(
    log_prior: LogPrior, run_filter: RunFilter, key: Key, state: ChainState, step: Array
) -> tuple[ChainState, ChainInfo]:
    """Accepts or rejects a step, which must be as likely to be drawn as its opposite."""
    estimate_key, accept_key = jax.random.split(key)
    old_x, unravel = ravel_pytree(state.parameters)

    def log_prior_of_walk(x: Array) -> Array:
        jacobian = log_jacobian(x, state.bounds).astype(float)
        return prior_at(log_prior, unravel(x)) + jacobian

    x = moved(old_x, step, state.bounds)
    new_prior, old_prior = log_prior_of_walk(x), log_prior_of_walk(old_x)
    possible = inside(x, state.bounds).all() & jnp.isfinite(new_prior)
    # Under vmap the filter runs for every chain, and may never end at impossible values.
    parameters = unravel(jnp.where(possible, x, old_x))

    def run() -> tuple[Array, Paths | None]:
        log_likelihood, path = estimate(run_filter, estimate_key, parameters)
        if not same_shapes(path, state.path):
            raise ValueError(
                f"run_filter gives a path of shapes {shapes_of(path)}, but the state has "
                f"{shapes_of(state.path)}. To change the history or the data, start new "
                "chains from parameters."
            )
        return log_likelihood, path

    log_likelihood, path = only_if(possible, run, (jnp.array(-jnp.inf, float), state.path))
    valid = jnp.isfinite(log_likelihood)
    log_ratio = (log_likelihood - state.log_likelihood) + (new_prior - old_prior)
    # From a state of density zero, the first valid proposal is accepted.
    log_ratio = jnp.where(jnp.isnan(log_ratio), 0, jnp.minimum(log_ratio, 0))
    probability = jnp.where(valid, jnp.exp(log_ratio), 0)
    accepted = jax.random.bernoulli(accept_key, probability, mode="high")

    proposed = replace(
        state, parameters=parameters, log_likelihood=log_likelihood, path=path
    )
    state = replace(
        select(accepted, proposed, state),
        num_steps=state.num_steps + 1,
        num_invalid=state.num_invalid + (~valid).astype(jnp.int32),
    )
    return state, ChainInfo(accepted, probability, ~valid, log_likelihood)


def select(flag: Array, if_true: ChainState, if_false: ChainState) -> ChainState:
    """One of two states."""
    return jax.tree.map(partial(lax.select, flag), if_true, if_false)

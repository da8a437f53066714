"""Several chains, from their start through the warm-up to their draws."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxresample._checks.inputs import as_key, as_size
from jaxresample._checks.require import is_traced
from jaxresample._types import Key, PyTree
from jaxresample._xla.control import indices
from jaxresample._xla.progress import Progress, progress_bar
from jaxresample._xla.reuse import plain_call
from jaxresample._xla.tracing import TracedOnce
from jaxresample.pmmh import _warmup
from jaxresample.pmmh._arguments import (
    as_parameters,
    checked_start,
    prior_at,
    require_functions,
)
from jaxresample.pmmh._box import natural_step
from jaxresample.pmmh._kernel import estimate, first_state, select, try_step
from jaxresample.pmmh._trouble import warn_of_trouble
from jaxresample.pmmh._types import (
    Bounds,
    Box,
    Chains,
    ChainState,
    LogPrior,
    Parameters,
    RunFilter,
)

# The first steps, as a share of each number's `natural_step`.
_FIRST_STEP = 0.3
# The noise is measured from about this many runs of the filter, to within a tenth.
_NUM_REPEATS = 48


def sample(
    key: Key,
    log_prior: LogPrior,
    run_filter: RunFilter,
    start: Parameters | ChainState,
    *,
    bounds: Bounds = None,
    num_chains: int = 4,
    num_warmup: int = 1000,
    num_samples: int = 1000,
    thin: int = 1,
    progress: bool = False,
) -> Chains:
    """Draws from the posterior of a model's parameters, and of its paths.

    The chains begin scattered around ``start``. The warm-up learns the covariance and the
    scale of their steps, which are then frozen. The target is the exact posterior for any
    number of particles. A plain call warns if a chain sticks or the likelihood is too
    noisy, and says how many particles to try.

    Args:
        key: A PRNG key. Chains that go on with the same key give the draws of one long run.
        log_prior: ``log_prior(parameters)`` gives the log density of the parameters as you
            name them, up to a constant. Add no Jacobian for the bounds.
        run_filter: ``run_filter(key, parameters)`` gives a filter's result, or a
            log-likelihood alone, whose exponential must be unbiased. If the result has a
            history, each draw comes with a path.
        start: Any pytree of real parameters. Or the ``state`` of earlier `Chains`, which
            go on as they are: ``num_chains`` and ``num_warmup`` are then not used.
        bounds: A pytree prefix of the parameters, of pairs ``(low, high)`` with None for
            no bound. A dict may leave keys out. Without any, a state keeps its own.
        num_chains: How many chains run side by side.
        num_warmup: The steps of each chain that tune the proposal, and are not kept.
        num_samples: The draws to keep from each chain.
        thin: The steps from one draw to the next.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        The draws, with the leading axes (chain, draw), and a state to go on from.

    Example:
        >>> def run_filter(key, parameters):
        ...     model = jaxresample.Model(
        ...         init=lambda key: parameters["level"],
        ...         propagate=lambda key, x, y: x + jax.random.normal(key),
        ...         log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ...     )
        ...     return jaxresample.particle_filter(key, model, jnp.full(5, 3.0), 50)
        >>> log_prior = lambda parameters: -0.5 * (parameters["level"] / 10) ** 2
        >>> chains = jaxresample.pmmh.sample(key, log_prior, run_filter, {"level": 0.0})
        >>> levels = chains.parameters["level"]
        >>> print(levels.shape, f"{levels.mean():.0f}")
        (4, 1000) 3

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    key = as_key(key)
    require_functions(log_prior, run_filter)
    num_chains = as_size(num_chains, "num_chains", least=1)
    num_warmup = as_size(num_warmup, "num_warmup")
    num_samples = as_size(num_samples, "num_samples", least=1)
    thin = as_size(thin, "thin", least=1)
    run_filter = TracedOnce(run_filter)

    if isinstance(start, Chains):
        raise TypeError("start is a Chains. To go on from it, pass its state.")
    if isinstance(start, ChainState):
        states, num_warmup = _resume(log_prior, start, bounds), 0
    else:
        parameters, box = checked_start(log_prior, as_parameters(start), bounds)
        states = plain_call(partial(_begin, run_filter, num_chains), key, parameters, box)
        # One more step disperses the chains, even with no warm-up.
        num_warmup += 1

    num_repeats = 1 + -(-_NUM_REPEATS // len(states.log_likelihood))
    total = as_size(num_warmup + num_repeats + thin * num_samples, "The number of steps")
    bar = progress_bar(progress, total, "step")
    run = partial(_run, log_prior, run_filter, num_repeats, num_samples, bar)
    chains, repeats = plain_call(run, key, states, jnp.int32(num_warmup), jnp.int32(thin))
    if not is_traced(repeats):
        warn_of_trouble(chains, repeats, thin, _num_particles(run_filter, key, states))
    return chains


def _begin(
    run_filter: RunFilter, num_chains: int, key: Key, parameters: Parameters, box: Box
) -> ChainState:
    """Chains at the start with no estimate, which accept their first valid proposal."""
    shapes = jax.eval_shape(partial(estimate, run_filter), key, parameters)
    log_likelihood, path = jax.tree.map(jnp.zeros_like, shapes)
    steps = _FIRST_STEP * natural_step(ravel_pytree(parameters)[0], box)
    state = first_state(parameters, log_likelihood - jnp.inf, path, jnp.diag(steps), box)
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (num_chains,)), state)


def _resume(log_prior: LogPrior, states: ChainState, bounds: Bounds) -> ChainState:
    if jnp.ndim(states.log_likelihood) != 1:
        raise ValueError(
            "A state to go on from must have one leading axis, of chains; got the shape "
            f"{jnp.shape(states.log_likelihood)}. Pass chains.state, or use jax.vmap(init)."
        )
    if bounds is None:
        return states
    num_chains = len(states.log_likelihood)
    starts = (jax.tree.map(itemgetter(i), states.parameters) for i in range(num_chains))
    boxes = [checked_start(log_prior, start, bounds)[1] for start in starts]
    return replace(states, bounds=jax.tree.map(lambda *ends: jnp.stack(ends), *boxes))


class _Loop(NamedTuple):
    time: Array
    states: ChainState
    accepted: Array
    window: _warmup.Window
    repeats: Array


def _run(
    log_prior: LogPrior,
    run_filter: RunFilter,
    num_repeats: int,
    num_samples: int,
    progress: Progress,
    key: Key,
    states: ChainState,
    num_warmup: Array,
    thin: Array,
) -> tuple[Chains, Array]:
    """Warms up, repeats the estimate where each chain stands, and then draws.

    All three share one loop, so that the filter is compiled once. The repeats only
    measure the noise: like the warm-up's probes, they leave the chains as they were.
    """
    num_chains, size, _ = states.proposal.shape
    chain_keys = jax.random.split(key, num_chains)
    # On the CPU, vmap over the chains takes 0.5 to 0.7 of the time of lax.map.
    try_steps = jax.vmap(partial(try_step, log_prior, run_filter))

    @jax.vmap
    def randomness(key: Key, count: Array) -> tuple[Array, Key]:
        direction_key, key = jax.random.split(jax.random.fold_in(key, count))
        return jax.random.normal(direction_key, (size,), states.proposal.dtype), key

    def advance(loop: _Loop) -> _Loop:
        time, old = loop.time, loop.states
        warming = time < num_warmup
        repeating = ~warming & (time < num_warmup + num_repeats)
        started = jnp.isfinite(old.log_likelihood)
        probing = repeating | (warming & started & _warmup.is_probe(time))

        # Keys follow a chain's own count of steps, so that a run may be cut anywhere.
        normals, keys = randomness(chain_keys, jnp.where(probing, ~time, old.num_steps))
        shaped = _warmup.shape_directions(normals, started, time, num_warmup)
        directions = jnp.where(probing[:, None], 0, jnp.where(warming, shaped, normals))
        new, info = try_steps(keys, old, jnp.matvec(old.proposal, directions))
        new = jax.vmap(select)(probing, old, new)

        def tune() -> tuple[_warmup.Window, ChainState]:
            window = _warmup.learn(loop.window, directions, started, info, time, num_warmup)
            log_priors = jax.vmap(partial(prior_at, log_prior))(new.parameters)
            tuned = replace(new, proposal=lax.broadcast(window.proposal, (num_chains,)))
            return window, _warmup.rejoin(tuned, log_priors, time, num_warmup)

        window, new = lax.cond(warming, tune, lambda: (loop.window, new))
        column = jnp.where(repeating, time - num_warmup, num_repeats)
        repeats = loop.repeats.at[:, column].set(info.log_likelihood, mode="drop")
        progress(time + 1)
        return _Loop(time + 1, new, info.accepted, window, repeats)

    def draw(loop: _Loop, number: Array) -> tuple[_Loop, PyTree]:
        due = num_warmup + num_repeats + thin * (number + 1)
        loop = lax.while_loop(lambda loop: loop.time < due, advance, loop)
        now = loop.states
        return loop, (now.parameters, now.log_likelihood, loop.accepted, now.path)

    first = _Loop(
        time=jnp.int32(0),
        states=states,
        accepted=jnp.zeros(num_chains, bool),
        window=_warmup.open_window(states.proposal[0], num_chains),
        repeats=jnp.zeros((num_chains, num_repeats), float),
    )
    last, draws = lax.scan(draw, first, indices(num_samples))
    parameters, estimates, accepted, paths = jax.tree.map(lambda x: x.swapaxes(0, 1), draws)
    return Chains(parameters, estimates, accepted, paths, last.states), last.repeats


def _num_particles(run_filter: TracedOnce, key: Key, states: ChainState) -> int | None:
    """N, if the filter's result shows it."""
    result = run_filter.result_shapes(key, jax.tree.map(itemgetter(0), states.parameters))
    leaves = jax.tree.leaves(getattr(result, "particles", None))
    return leaves[0].shape[0] if leaves else None

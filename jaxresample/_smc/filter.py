"""The particle filter over a whole data set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.data import as_rows
from jaxresample._checks.inputs import as_key
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.ledger import reconciled
from jaxresample._smc.model import Model
from jaxresample._smc.options import Lookahead, Move, Summary
from jaxresample._smc.ordering import Order
from jaxresample._smc.results import FilterResult, FilterState, History
from jaxresample._smc.start import as_start
from jaxresample._smc.step import Stepper, step_keys
from jaxresample._xla.reuse import plain_call


def particle_filter(
    key: Array,
    model: Model,
    data: Any,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 0.5,
    observed: ArrayLike | None = None,
    summary: Summary | None = None,
    history: bool = False,
    move: Move | None = None,
    in_place: bool = False,
    remat: bool = False,
    mesh: Mesh | None = None,
    start: FilterState | FilterResult | None = None,
    lookahead: Lookahead | None = None,
    order: Order | None = None,
) -> FilterResult:
    """Draws N particles, then resamples, propagates and weighs them for each row of data.

    With an unbiased scheme, the exponential of the log-likelihood is unbiased at every
    threshold. Memory is O(N) unless the history or a gradient is asked for. Each call
    traces the model again, and compiles only if that gives a new program.

    Args:
        key: A PRNG key. Of ``jax.random.split(key, T + 1)``, the first goes to
            `make_filter`'s ``init`` and the rest to its ``step``.
        model: A `Model`.
        data: A pytree whose leaves have a leading time axis of length T.
        num_particles: N.
        scheme: Any scheme, with its options bound by ``functools.partial``.
        ess_threshold: Resample when the ESS is below this share of N: 0 is never, and
            1 is always. With 1, an unweighted scheme is given exactly the model's last
            log-weights, so a bound on those serves as ``log_max_weight``.
        observed: T flags. A row whose flag is false is propagated but not weighted.
        summary: ``summary(particles, log_weights)`` is called after each row on the
            whole population, with log-weights whose exponentials sum to 1.
        history: Whether to keep every population, for `trace_lineages`.
        move: ``move(key, particles, log_weights, data_t)`` returns the whole
            population, moved. It is called after each resampling, before ``data_t``
            is used, so it must preserve the distribution given the earlier rows.
        in_place: Whether to overwrite the population a block at a time, which about
            halves the peak memory for a large state.
        remat: Whether a gradient recomputes each step instead of storing its insides.
        mesh: The devices to shard the particles over.
        start: A `FilterState` or a `FilterResult` to go on from, in place of
            ``model.init``. The log-likelihood then covers its rows too.
        lookahead: ``lookahead(previous, data_t)`` guesses the log-likelihood of the next
            row for one particle. Ancestors are drawn by weight times the guess, which is
            then divided out: the auxiliary particle filter.
        order: ``order(particles)`` gives a permutation, such as `hilbert_order`'s, in
            which the scheme sees the weights.

    Returns:
        The log-likelihood, the last population, and a record of each step.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> result = jaxresample.particle_filter(key, model, jnp.ones(2), 100_000)
        >>> print(f"{result.log_likelihood:.1f}")
        -3.1

    Reference:
        Murray, Lee and Jacob (2016), Code 1. Pitt and Shephard (1999), Filtering via
        simulation: auxiliary particle filters.
    """
    key = as_key(key)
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
    data, observed, num_rows = as_rows(data, observed)
    if start is not None:
        start = population.admit(as_start(start, population.size))

    def next_row(state: FilterState, row: Any) -> tuple[FilterState, Any]:
        state, info = population.enclose(stepper.step)(row[0], state, *row[1:])
        kept = History(state.particles, state.log_weights, info.ancestors)
        record = info.increment, info.ess, info.resampled, info.status, info.summary
        return state, (*record, kept if history else None)

    @population.enclose
    def begin(key: Array, start: FilterState | None, data: Any) -> FilterState:
        state = stepper.init(key) if start is None else reconciled(start)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), data)
        return stepper.settle(state, blank)

    def run(
        key: Array, start: FilterState | None, data: Any, observed: Any
    ) -> FilterResult:
        keys = jax.random.split(key, num_rows + 1)
        body = jax.checkpoint(next_row, prevent_cse=False) if remat else next_row
        rows = jax.vmap(step_keys)(keys[1:]), data, observed
        state, record = lax.scan(body, begin(keys[0], start, data), rows)
        return FilterResult(
            state.log_likelihood, state.particles, state.log_weights, *record
        )

    return plain_call(run, key, start, data, observed)

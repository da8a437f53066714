"""The particle filter over a whole data set."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_key
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.model import Model, settle_types
from jaxresample._smc.online import make_filter
from jaxresample._smc.options import Move, Summary
from jaxresample._smc.results import FilterResult, FilterState, History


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
) -> FilterResult:
    """Draws N particles, then resamples, propagates and weighs them for each row of data.

    With an unbiased scheme, the exponential of the log-likelihood is unbiased at every
    threshold. Memory is O(N) unless the history or a gradient is asked for. Each call
    traces the model again, so put repeated calls inside ``jax.jit``.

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
        Murray, Lee and Jacob (2016), Code 1.
    """
    key = as_key(key)
    init, step = make_filter(
        model,
        num_particles,
        scheme=scheme,
        ess_threshold=ess_threshold,
        summary=summary,
        move=move,
        in_place=in_place,
        mesh=mesh,
    )
    data, observed, num_rows = _as_rows(data, observed)
    keys = jax.random.split(key, num_rows + 1)

    def next_row(state: FilterState, row: Any) -> tuple[FilterState, Any]:
        state, info = step(row[0], state, *row[1:])
        kept = History(state.particles, state.log_weights, info.ancestors)
        record = info.increment, info.ess, info.resampled, info.status, info.summary
        return state, (*record, kept if history else None)

    state = init(keys[0])
    blank_row = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), data)
    state = state._replace(particles=settle_types(model, state.particles, blank_row))
    body = jax.checkpoint(next_row, prevent_cse=False) if remat else next_row
    state, record = lax.scan(body, state, (keys[1:], data, observed))
    return FilterResult(state.log_likelihood, state.particles, state.log_weights, *record)


def _as_rows(data: Any, observed: ArrayLike | None) -> tuple[Any, Array | None, int]:
    """The data and flags as arrays, and the number of rows."""

    def is_column(node: Any) -> bool:
        leaves = jax.tree.leaves(node)
        return isinstance(node, list) and all(isinstance(x, numbers.Number) for x in leaves)

    def as_array(leaf: Any) -> Array:
        return leaf if isinstance(leaf, Array) else jnp.asarray(np.asarray(leaf))

    data = jax.tree.map(as_array, data, is_leaf=is_column)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "data must be arrays that share a leading time axis, got shapes "
            f"{jax.tree.map(lambda leaf: list(leaf.shape), data)}. Let the model close "
            "over constants; with no data, pass jnp.arange(num_steps)."
        )
    (shape,) = lengths
    flags = None if observed is None else jnp.asarray(observed)
    if flags is not None and (
        flags.shape != shape or jnp.issubdtype(flags.dtype, jnp.inexact)
    ):
        raise ValueError(
            f"observed must be {shape[0]} booleans, one for each row of data, got "
            f"{flags.dtype} of shape {flags.shape}. For gaps stored as NaN, pass "
            "~jnp.isnan(y)."
        )
    return data, flags, shape[0]

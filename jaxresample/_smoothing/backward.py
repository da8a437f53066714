"""Paths through a filter's history: its lineages, or draws of the smoothing law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.copying import gather
from jaxresample._checks.data import as_rows, unmasked_rows
from jaxresample._checks.inputs import as_key, as_numbers, as_size, in_range
from jaxresample._checks.require import require
from jaxresample._legacy import has_lineages, is_real_row
from jaxresample._numerics.log_weights import scale
from jaxresample._random.bits import seed_from
from jaxresample._smc.build import call_on
from jaxresample._smc.ledger import status_of
from jaxresample._smc.model import LogDensity, Rows
from jaxresample._smc.results import History
from jaxresample._smoothing.checks import (
    RowChecks,
    backward_method,
    check_rows,
    report,
    require_history,
    require_log_transition,
    warn_of_moved_lineages,
)
from jaxresample._smoothing.draws import Crossing
from jaxresample._smoothing.walk import Link, Sampler, put_row, row_at
from jaxresample._types import Data, Key, Particles, Paths
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import mesh_of, replicated
from jaxresample._xla.indexing import take


def backward_sample(
    key: Key,
    history: History,
    log_transition: LogDensity,
    data: Data,
    num_samples: int | None = None,
    *,
    method: str = "metropolis",
    num_steps: int = 1,
    log_max_density: ArrayLike | None = None,
) -> Paths:
    """Draws equally weighted paths from the smoothing distribution, last row first.

    Given the history the paths are independent, and none visits a particle of weight
    zero. Unlike those of `trace_lineages` they stay diverse far back in time. They are
    constants to ``jax.grad``. `smooth` does the same without keeping the history.

    Args:
        key: A PRNG key.
        history: The ``history`` of ``particle_filter(..., history=True)``.
        log_transition: ``log_transition(previous, x, data_t)`` gives the log density of
            ``x`` and of the row that produced it, given ``previous``, less any term
            that does not depend on ``previous``. For an ordinary state-space model that
            is the transition density, whatever proposal the filter used.
        data: The T rows that the filter was given.
        num_samples: M, by default N.
        method: ``"metropolis"`` runs a short chain from each particle's own ancestor, in
            O((N + M) T) time. ``"exact"`` weighs every pair of particles, in O(N M T)
            time but never N M memory. ``"rejection"`` has the law of ``"exact"``, and
            falls back on it for a path that does not soon accept. The chains would be
            biased after a ``move``, so there ``"metropolis"`` gives way to ``"rejection"``
            if there is a bound, and otherwise to ``"exact"``.
        num_steps: The length of the chains of ``"metropolis"``.
        log_max_density: The upper bound on ``log_transition`` that ``"rejection"``
            needs: a scalar, or one for each row.

    Returns:
        The state's pytree with leading axes (T, M).

    Example:
        >>> history = jaxresample.History(
        ...     particles=jnp.array([[10, 20], [21, 21]]),
        ...     log_weights=jnp.zeros((2, 2)),
        ...     ancestors=jnp.array([[0, 1], [1, 1]]),
        ... )
        >>> add_one = lambda previous, x, _: jnp.where(x == previous + 1, 0.0, -jnp.inf)
        >>> jaxresample.backward_sample(key, history, add_one, jnp.arange(2), 3).tolist()
        [[20, 20, 20], [21, 21, 21]]

    Reference:
        Godsill, Doucet and West (2004), Monte Carlo smoothing for nonlinear time series.
        Dau and Chopin (2023), On backward smoothing algorithms.
    """
    key, history = as_key(key), _as_history(history)
    require_log_transition(log_transition)
    length, size = history.ancestors.shape
    values, flags, num_rows = as_rows(data, unmasked_rows(data))
    if num_rows != length:
        raise ValueError(
            f"The history has {length} rows but data has {num_rows}. Pass the data that "
            "the filter was given."
        )
    count = as_size(num_samples, "num_samples", default=size)
    moved = not has_lineages(history)
    draw, bounds = backward_method(method, num_steps, log_max_density, length, moved)
    if not (length and count):
        return jax.tree.map(
            lambda x: jnp.zeros_like(x, shape=(length, count, *x.shape[2:])),
            history.particles,
        )

    def run(
        key: Key, history: History, rows: Rows, bounds: Array | None
    ) -> tuple[Paths, Array, RowChecks]:
        history, rows, bounds = jax.tree.map(replicated, (history, rows, bounds))
        with mesh_of(history):
            sampler = Sampler(seed_from(key), draw, log_transition, rows.data, bounds)
            return _walk_history(sampler, history, rows, count)

    paths, in_range, checks = call_on(data, run, key, history, Rows(values, flags), bounds)
    require(
        lambda: in_range,
        f"history.ancestors[{{index}}] is out of range: with {size} particles each must "
        f"be between 0 and {size - 1}.",
    )
    report(checks)
    return paths


def _walk_history(
    sampler: Sampler, history: History, rows: Rows, count: int
) -> tuple[Paths, Array, RowChecks]:
    """The paths, whether each row's ancestors are in range, and the other checks."""
    length, size = history.ancestors.shape
    last = row_at(history, length - 1)
    sampler = sampler.across_missing_rows(rows, last.particles, None, has_lineages(history))

    # Padding holds only placeholders, but the filter's own ancestor is right.
    def may_draw(t: Array, crossing: Crossing) -> Array | bool:
        is_real = is_real_row(row_at(history, t - 1), row_at(history, t))
        return sampler.may_draw(t, crossing) & is_real

    def link_at(t: Array) -> Link:
        before = row_at(history, t - 1)
        return Link(before.particles, before.log_weights, row_at(history.ancestors, t))

    walk = sampler.begin(last.particles, last.log_weights, count)
    walk = sampler._replace(may_draw=may_draw).walk_back(walk, link_at, 1, length)
    in_range = jnp.all((history.ancestors >= 0) & (history.ancestors < size), 1)
    status = status_of(jax.vmap(scale)(history.log_weights))
    checks = check_rows(status, walk.diagnostics, sampler.bounds)
    return put_row(walk.paths, 0, walk.states), in_range, checks


def _as_history(history: History) -> History:
    require_history(history)
    log_weights = as_numbers(history.log_weights, "history.log_weights")
    ancestors = as_numbers(history.ancestors, "history.ancestors", integer=True)
    particles = jax.tree.map(jnp.asarray, history.particles)
    shapes = {leaf.shape[:2] for leaf in jax.tree.leaves(particles)}
    shape = ancestors.shape
    if len(shape) != 2 or not shape[1] or shapes | {log_weights.shape} != {shape}:
        raise ValueError(
            "history must come from one filter, with leading axes (T, N) throughout; got "
            f"particles {sorted(shapes)}, log_weights {log_weights.shape} and ancestors "
            f"{shape}. Use jax.vmap for a batch of histories."
        )
    if not isinstance(log_weights, Array):
        # Shift on the host, so that narrowing float64 loses nothing to a large offset.
        top = log_weights.astype(float).max(
            1, initial=-1e308, where=np.isfinite(log_weights)
        )
        log_weights = log_weights - top[:, None]
    return type(history)(particles, jnp.asarray(log_weights, float), jnp.asarray(ancestors))


def trace_lineages(history: History, final: ArrayLike | None = None) -> Paths:
    """Follows the last particles back through their ancestors.

    Weighted by the filter's last weights, the trajectories estimate the smoothing
    distribution. Far back in time they share few ancestors.

    Args:
        history: The ``history`` of ``particle_filter(..., history=True)``.
        final: K indices of the last particles to trace, by default all N. One index
            gives one path, with no particle axis.

    Returns:
        The state's pytree with leading axes (T, K).

    Example:
        >>> history = jaxresample.History(
        ...     particles=jnp.array([[10, 11], [20, 21]]),
        ...     log_weights=jnp.zeros((2, 2)),
        ...     ancestors=jnp.array([[0, 1], [1, 1]]),
        ... )
        >>> jaxresample.trace_lineages(history).tolist()
        [[11, 11], [20, 21]]

    Reference:
        Kitagawa (1996), Monte Carlo filter and smoother for non-Gaussian nonlinear state
        space models.
    """
    require_history(history)
    if history.ancestors.ndim != 2:
        raise ValueError(
            f"history must come from one filter, with ancestors of shape (T, N), got "
            f"{history.ancestors.shape}. Use jax.vmap for a batch of histories."
        )
    if not has_lineages(history):
        warn_of_moved_lineages()
    size = history.ancestors.shape[1]
    last = indices(size) if final is None else as_numbers(final, "final", integer=True)
    if last.ndim > 1:
        raise ValueError(f"final must be one index or a vector, got shape {last.shape}.")
    lineages = in_range(last.reshape(-1), "final", size)
    paths = lax.scan(_step_back, lineages, history, reverse=True)[1]
    return paths if last.ndim else jax.tree.map(lambda leaf: leaf[:, 0], paths)


def _step_back(lineages: Array, row: History) -> tuple[Array, Particles]:
    parents = take(row.ancestors, lineages).astype(lineages.dtype)
    return parents, gather(row.particles, lineages)

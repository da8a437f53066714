"""Whole trajectories from a filter's history."""

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.copying import gather
from jaxresample._checks.inputs import as_numbers, in_range
from jaxresample._smc.results import History, MovedHistory
from jaxresample._smoothing.arguments import require_history, warn_of_moved_lineages
from jaxresample._types import Particles, Paths
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take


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
    if isinstance(history, MovedHistory):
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

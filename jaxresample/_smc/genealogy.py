"""Whole trajectories from a filter's history."""

from typing import Any

from jax import Array, lax

from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._ancestry.copying import gather
from jaxresample._smc.results import History
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take


def trace_lineages(history: History, final: Array | None = None) -> Any:
    """Follows the last particles back through their ancestors.

    Weighted by the filter's last weights, the trajectories estimate the smoothing
    distribution. Far back in time they share few ancestors.

    Args:
        history: The ``history`` of ``particle_filter(..., history=True)``.
        final: K indices of the last particles to trace, by default all N.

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
    """
    if not isinstance(history, History):
        raise TypeError(
            f"history must be a History, got {type(history).__name__}. Pass "
            "particle_filter(..., history=True).history."
        )
    if history.ancestors.ndim != 2:
        raise ValueError(
            f"history must come from one filter, with ancestors of shape (T, N), got "
            f"{history.ancestors.shape}. Use jax.vmap for a batch of histories."
        )
    size = history.ancestors.shape[1]
    last = indices(size) if final is None else as_ancestors(final, size)
    return lax.scan(_step_back, last, history, reverse=True)[1]


def _step_back(lineage: Array, row: History) -> tuple[Array, Any]:
    parents = take(row.ancestors, lineage).astype(lineage.dtype)
    return parents, gather(row.particles, lineage)

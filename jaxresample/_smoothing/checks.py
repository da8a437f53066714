"""Checks on the arguments of the smoothers, and on each row that they have crossed."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers, as_size
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import require
from jaxresample._smc.results import History, Status
from jaxresample._smoothing.draws import Diagnostics, Draw
from jaxresample._smoothing.exact import exact
from jaxresample._smoothing.proposals import metropolis, rejection

_METHODS = ("metropolis", "rejection", "exact")


def backward_method(
    method: str, num_steps: int, log_max_density: ArrayLike | None, length: int, moved: bool
) -> tuple[Draw, Array | None]:
    """The method, and its bound for each row. ``moved`` says that there was a ``move``."""
    steps = as_size(num_steps, "num_steps")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, got {method!r}.")
    # The chains must start from a draw of the backward law, which a move takes away.
    if method == "metropolis" and moved:
        method = "exact" if log_max_density is None else "rejection"
    if method == "rejection":
        return rejection, _as_bounds(log_max_density, length)
    return exact if method == "exact" else partial(metropolis, num_steps=steps), None


def require_history(history: object) -> None:
    """Refuses anything but a `History`."""
    if not isinstance(history, History):
        raise TypeError(
            f"history must be a History, got {type(history).__name__}. Pass "
            "particle_filter(..., history=True).history."
        )


def require_log_transition(log_transition: object) -> None:
    """Refuses anything that cannot be called."""
    if not callable(log_transition):
        raise TypeError(
            "log_transition must be a function of (previous, x, data_t), got "
            f"{type(log_transition).__name__}. Check the order of the arguments."
        )


def warn_of_moved_lineages() -> None:
    """For paths that follow the ancestors of a filter with a ``move``."""
    warn(
        "The filter has a move, so a particle does not follow from its ancestor by the "
        "model's transition, and lineages are biased as smoothed paths. Give smooth or "
        "backward_sample a log_transition."
    )


def _as_bounds(log_max_density: ArrayLike | None, length: int) -> Array:
    if log_max_density is None:
        raise ValueError(
            'method="rejection" needs log_max_density, an upper bound on log_transition. '
            'Pass one, or use method="metropolis".'
        )
    bounds = as_numbers(log_max_density, "log_max_density")
    if bounds.shape not in ((), (length,)):
        raise ValueError(
            f"log_max_density must be a scalar, or {length} numbers, one for each row; "
            f"got shape {bounds.shape}."
        )
    require(
        lambda: jnp.asarray(bounds, float) > -jnp.inf,
        "log_max_density is NaN or -inf. Pass an upper bound on log_transition.",
    )
    return lax.stop_gradient(jnp.broadcast_to(jnp.asarray(bounds, float), (length,)))


class RowChecks(NamedTuple):
    """For each kind of trouble, whether each row is free of it."""

    weights_defined: Array
    some_weight: Array
    density_defined: Array
    paths_reachable: Array
    density_bounded: Array


_MESSAGES = (
    "A log-weight is NaN or +inf after row {index}. Use -inf in model.log_weight for a "
    "particle of weight zero, and mark a missing row in observed.",
    "There is no positive weight after row {index}: all log-weights are -inf. Use more "
    "particles, or check that the model allows this row.",
    "log_transition is NaN or +inf at row {index}, from a particle of positive weight. "
    "Return -inf for an impossible step, and leave out a missing observation.",
    "No particle can precede a path at row {index}: log_transition is -inf from all of "
    "positive weight. It must allow every step that the filter took.",
    "log_transition exceeds log_max_density at row {index}. Raise the bound, or use "
    'method="metropolis", which needs none.',
)


def check_rows(status: Array, diagnostics: Diagnostics, bounds: Array | None) -> RowChecks:
    """Judges each row by the filter's `Status`, and by the step back across it."""
    highest = diagnostics.max_log_density
    # A density at its very peak may be rounded to just above the bound.
    limit = jnp.inf if bounds is None else bounds + 1e-5 * (1 + jnp.abs(bounds))
    return RowChecks(
        weights_defined=(status != Status.NAN.value) & (status != Status.INFINITE.value),
        some_weight=status != Status.IMPOSSIBLE.value,
        density_defined=highest < jnp.inf,
        paths_reachable=~diagnostics.stranded,
        density_bounded=(highest <= limit) | (highest == -jnp.inf),
    )


def report(checks: RowChecks) -> None:
    """Raises the first kind of trouble, or tells ``checkify`` of each if traced."""
    for passed, message in zip(checks, _MESSAGES, strict=True):
        require(passed.copy, message)

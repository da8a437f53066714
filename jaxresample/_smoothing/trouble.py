"""Bad weights and bad densities, reported with the number of their row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxresample._checks.require import require
from jaxresample._smc.results import Status
from jaxresample._smoothing.step import Diagnostics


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

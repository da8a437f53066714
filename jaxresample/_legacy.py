"""All that exists only for the programs and the stored data of earlier releases.

Where a release fixed an interface that cannot carry a fact, this file works the fact out.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._smc.ledger import Ledger
from jaxresample._smc.results import FilterResult, History, Status
from jaxresample._types import Particles, Row
from jaxresample._xla.control import indices
from jaxresample._xla.jaxprs import reads
from jaxresample._xla.records import exportable

# Exports know the ledger by its first name.
exportable(Ledger, "_Carry")


def restore_old_paths() -> None:
    """Lets pickles find each class and function where a release had it."""

    def module(name: str) -> ModuleType:
        return sys.modules[f"jaxresample.{name}"]

    sys.modules["jaxresample._smc.pieces.trackers"] = module("_smc.trackers")
    sys.modules["jaxresample._smoothing.lineages"] = module("_smoothing.backward")
    vars(module("_smc.online"))["_Carry"] = vars(module("_smc.ledger"))["_Carry"] = Ledger
    for kind in MovedHistory, PaddedHistory, MovedPaddedHistory:
        vars(module("_smc.results"))[kind.__name__] = kind


# Programs unpack a History as three (T, N) arrays, and join stored parts to new ones with
# jax.tree.map. So it can gain no leaf, and must keep the types by which 0.3.0 marked it.
@exportable
class MovedHistory(History):
    """The history of a filter with a ``move``.

    A particle does not follow from its recorded ancestor by the transition alone.
    """

    __slots__ = ()


@exportable
class PaddedHistory(History):
    """The history of a run with ``num_rows``, whose last real population may repeat."""

    __slots__ = ()


@exportable
class MovedPaddedHistory(MovedHistory, PaddedHistory):  # type: ignore[misc]
    """The history of a run with both."""

    __slots__ = ()


def history_type(has_lineages: bool, padded: bool) -> type[History]:
    """The type that records these two facts."""
    if not has_lineages:
        return MovedPaddedHistory if padded else MovedHistory
    return PaddedHistory if padded else History


def has_lineages(history: History) -> bool:
    """Whether each particle follows from its recorded ancestor by the transition alone."""
    return not isinstance(history, MovedHistory)


def is_real_row(before: History, row: History) -> Array | bool:
    """Whether a row of a history is no padding, which is a copy of the row before.

    A real row that is such a copy is crossed by its ancestors, which is right too.
    """
    if not isinstance(row, PaddedHistory):
        return True
    own = indices(len(row.ancestors)).astype(row.ancestors.dtype)
    same = jax.tree.map(
        lambda a, b: jnp.all((a == b) | ((a != a) & (b != b))),
        before._replace(ancestors=own),
        row,
    )
    return ~jnp.all(jnp.stack(jax.tree.leaves(same)))


def real_rows(result: FilterResult) -> Array:
    """Which rows are no padding. A result can gain no field, and a real ESS is never 0."""
    failed = jnp.asarray(result.status) != Status.OK.value
    return (jnp.asarray(result.ess) != 0) | failed


def reads_of_missing_rows(
    log_transition: Callable[[Row], Array],
    log_weight: Callable[[Particles], Array] | None,
    data_t: Row,
    previous: Particles,
) -> Literal["nothing", "inputs", "observation"]:
    """How much of a missing row can tilt a backward draw, judged by what the code reads.

    A released ``log_transition`` is not told that a row is missing, yet 0.3.0 promised
    backward draws across such a row wherever they are right. It holds the likelihood only
    if that depends on ``previous``, which is assumed if ``log_weight`` is unknown.
    """
    if not reads(log_transition, data_t):
        return "nothing"
    return "observation" if log_weight is None or reads(log_weight, previous) else "inputs"

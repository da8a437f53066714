"""``observed=``: a missing row is propagated, but nothing reads its observation."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array, lax

from jaxresample._checks.data import as_row, as_rows
from jaxresample._checks.require import is_traced
from jaxresample._smc.core import FeynmanKac
from jaxresample._smc.model import Rows
from jaxresample._types import Particles, Unchecked
from jaxresample._xla.explicit import zeros_along


def with_missing_rows(fk: FeynmanKac) -> FeynmanKac:
    """The same model, whose log-weights are 0 in a missing row."""

    def log_weight(previous: Particles, particles: Particles, row: Rows) -> Array:
        return if_observed(
            row, lambda: fk.model.log_weight(previous, particles, row), particles
        )

    return replace(fk, model=fk.model._replace(log_weight=log_weight))


def if_observed(row: Rows, weigh: Callable[[], Array], particles: Particles) -> Array:
    """``weigh()``, or in a missing row a zero for each of the particles."""
    if row.observed is None:
        return weigh()
    zeros = zeros_along(jax.tree.leaves(particles)[0])
    if row.is_forecast:
        return zeros
    try:
        # A where would let the NaN of a missing observation into the gradient.
        return lax.cond(row.observed, weigh, lambda: zeros)
    except KeyError as error:
        error.add_note(
            "Rows may lack the observation only if observed is known to be false before "
            "the filter runs: pass False, or np.zeros(T, bool), untraced."
        )
        raise


def checked_rows(data: Unchecked, observed: Unchecked) -> Rows:
    """The user's data set and its flags."""
    values, flags, _ = as_rows(data, observed)
    return Rows(values, flags, is_forecast=_all_missing(observed, flags))


def checked_row(data_t: Unchecked, observed: Unchecked) -> Rows:
    """One row of the user's, and its flag."""
    values, flag = as_row(data_t, observed)
    return Rows(values, flag, is_forecast=_all_missing(observed, flag))


def _all_missing(observed: Unchecked, flags: Array | None) -> bool:
    """Whether no row is observed, and that is known before the filter runs."""
    # Under jit, converting the user's flags has made a tracer of them.
    known = flags if observed is None else observed
    leaves = jax.tree.leaves(known)
    if any(is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
        return False
    return known is not None and not np.any(np.asarray(known))

"""What went wrong in a filter's run, in which rows, and what to try."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array

from jaxresample._checks.require import is_traced
from jaxresample._smc.results import FilterResult, Smoothed, Status
from jaxresample._types import Particles
from jaxresample._xla.records import record

_FAILURES = {
    Status.IMPOSSIBLE: (
        "Every particle had weight zero",
        "Check the data there. Leave out a wrong or a missing value with observed=, since "
        "JAX's logpmf is -inf for a NaN. If the data are right, give log_weight heavier "
        "tails, or use a guided proposal or more particles.",
    ),
    Status.NAN: (
        "The model returned NaN",
        "If data are missing there, say so with observed=. If not, look for the log or "
        "root of a negative number in the model. More particles will not help.",
    ),
    Status.INFINITE: (
        "log_weight returned +inf",
        "Look for a scale of zero or an overflow in it. More particles will not help.",
    ),
}
# With fewer particles than this, a row that is only unusual can collapse.
_FEW_PARTICLES = 250
_OUTLIER = (
    "The other rows are sound, so suspect outliers. Leave out a wrong value with "
    "observed=. If it is right, give the model's noise heavier tails, such as Student's t, "
    "or use a guided proposal. "
)
_FROM_THE_START = (
    "The first observed row collapsed. So before all else, check the units of the data and "
    "the model's parameters, and that init is neither far from the data nor much wider."
)
_ALL_ALIKE = (
    "But the last particles are all the same. If they should differ, check that propagate "
    "draws its noise from the key that it is given, and not from NumPy or another key."
)
_WIDESPREAD = (
    "That is too many rows for outliers: the particles do not reach the data. Check the "
    "model's parameters, and try more particles, a guided proposal or lookahead=. "
)
_BY_DIMENSION = (
    "A state of few dimensions also gains from quasi=True. One of many loosely coupled "
    "units needs block.particle_filter."
)


@runtime_checkable
class Run(Protocol):
    """What the results of the ordinary filter and of the block filter have in common."""

    @property
    def log_likelihood(self) -> Array: ...
    @property
    def particles(self) -> Particles: ...
    @property
    def increments(self) -> Array: ...
    @property
    def ess(self) -> Array: ...
    @property
    def status(self) -> Array: ...


class _Evidence(NamedTuple):
    """Arrays with the axes (run, row), or (run, row, block), and then scalars."""

    status: np.ndarray
    ess: np.ndarray
    weighed: np.ndarray  # neither missing, padding nor failed
    collapsed: np.ndarray
    left_collapsed: np.ndarray  # since the row before, for want of resampling
    num_particles: np.ndarray
    is_finite: np.ndarray  # whether every run's log-likelihood is
    all_alike: np.ndarray | bool = False  # whether each run's last particles are


@record
class Diagnosis:
    """What `diagnose` returns. Print it for advice.

    For a batch of runs, or for blocks, a row is listed if it went wrong in any of them.

    Attributes:
        ok: Whether no row failed or collapsed, and the log-likelihood is finite.
        failed_rows: The indices of the rows whose `Status` is not ``OK``.
        collapsed_rows: The indices of the other rows that left a few particles with
            nearly all the weight.
        _evidence: What the advice is written from; it may change between releases.
    """

    ok: bool
    failed_rows: np.ndarray
    collapsed_rows: np.ndarray
    _evidence: tuple[np.ndarray, ...]

    def __str__(self) -> str:
        evidence = _Evidence(*map(np.asarray, self._evidence))
        findings = _all_clear(evidence) if self.ok else _findings(evidence)
        return "\n".join(textwrap.fill(x, 88, subsequent_indent="  ") for x in findings)

    def __repr__(self) -> str:
        return (
            f"Diagnosis(ok={self.ok}, failed_rows={self.failed_rows}, "
            f"collapsed_rows={self.collapsed_rows})"
        )


def diagnose(result: Run) -> Diagnosis:
    """Says in a few lines what went wrong in a run, in which rows, and what to try.

    A row has collapsed if its ESS is below N / 50, a limit that is kept between 2 and 5. A
    run with no such row can still be imprecise: see `pool_runs`.

    Args:
        result: What `particle_filter` or `block.particle_filter` returned, or a batch of
            those from ``jax.vmap``. It is read on the host, so call this outside ``jit``.

    Returns:
        A `Diagnosis`.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: 0.5 * x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> ys = jnp.array([0.3, 1.6, 40.0, 0.4, -1.2])
        >>> found = jaxresample.diagnose(jaxresample.particle_filter(key, model, ys, 1000))
        >>> print(found.ok, found.collapsed_rows)
        False [2]
    """
    if isinstance(result, Smoothed):
        raise TypeError(
            "The result of smooth has no ESS to diagnose. Give particle_filter the same "
            "key, model, data and options, which runs the same filter, and diagnose that."
        )
    if not isinstance(result, Run):
        raise TypeError(
            "diagnose takes the result of particle_filter or block.particle_filter, got "
            f"{type(result).__name__}. Of Filter.run's two results, pass the second."
        )
    if any(map(is_traced, (result.log_likelihood, result.ess, result.status))):
        raise TypeError(
            "diagnose reads values, so it cannot run under jit, vmap or grad. Return the "
            "result from there, and diagnose it outside: it may be a batch."
        )
    evidence = _evidence_of(result)
    failed = _along(evidence.status != Status.OK, 1)
    collapsed = _along(evidence.collapsed, 1)
    ok = bool(evidence.is_finite) and not len(failed) and not len(collapsed)
    return Diagnosis(ok, failed, collapsed, tuple(map(np.asarray, evidence)))


def _evidence_of(result: Run) -> _Evidence:
    totals = np.asarray(result.log_likelihood)

    def by_run(values: Array) -> np.ndarray:
        return np.asarray(values).reshape(totals.size, *np.shape(values)[totals.ndim :])

    status, ess = by_run(result.status), by_run(result.ess)
    population = (
        result.log_weights if isinstance(result, FilterResult) else result.particles
    )
    size = np.shape(jax.tree.leaves(population)[0])[totals.ndim]
    # The padding has an ESS of 0, and a missing row an increment of 0.
    sound = (status == Status.OK) & (ess > 0)
    collapsed = sound & (ess < np.clip(size / 50, 2, 5))
    weighed = collapsed | (sound & (by_run(result.increments) != 0))
    left = np.zeros_like(collapsed)
    if isinstance(result, FilterResult):
        left[:, 1:] = (
            collapsed[:, 1:] & collapsed[:, :-1] & ~by_run(result.resampled)[:, 1:]
        )
    is_finite = np.asarray(np.isfinite(totals).all())
    leaves = (by_run(x) for x in jax.tree.leaves(result.particles) if _is_readable(x))
    all_alike = size > 1 and {bool(np.all(x == x[:, :1])) for x in leaves} == {True}
    scalars = np.asarray(size), is_finite, all_alike
    return _Evidence(status, ess, weighed, collapsed, left, *scalars)


def _is_readable(leaf: Array | np.ndarray) -> bool:
    """Whether it holds numbers, of which none is on another host."""
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return not is_key and (not isinstance(leaf, Array) or leaf.is_fully_addressable)


def _all_clear(evidence: _Evidence) -> Iterator[str]:
    if not evidence.weighed.any():
        yield "No row failed or collapsed, but none changed the log-likelihood."
        return
    least = evidence.ess[evidence.weighed].min()
    yield (
        "The run looks healthy: no row failed or collapsed. The least ESS was "
        f"{least:,.0f} of {int(evidence.num_particles):,} particles."
    )
    if evidence.all_alike:
        yield _ALL_ALIKE


def _findings(evidence: _Evidence) -> Iterator[str]:
    for status, (what, remedy) in _FAILURES.items():
        if np.any(failed := evidence.status == status):
            yield f"Failed: {_where(failed)}. {what}. {remedy}"
    if not evidence.is_finite and np.all(evidence.status == Status.OK):
        yield "The log-likelihood was not finite before the first row. Check start=."

    # Each run, and each of its blocks, is judged by its own rows.
    collapsed = evidence.collapsed
    count, rows = (x.sum(1, keepdims=True) for x in (collapsed, evidence.weighed))
    unresampled = evidence.left_collapsed.any(1, keepdims=True)
    # An outlier often takes the next row with it.
    few = (count <= np.maximum(2, rows / 10)) & (2 * count < rows)
    by_shape = "Smaller blocks help too." if collapsed.ndim == 3 else _BY_DIMENSION
    size = int(evidence.num_particles)
    by_size = "More particles help only slowly."
    if size < _FEW_PARTICLES:
        by_size = "With so few particles, first see whether more of them mend it."
    for kind, remedy in [
        (unresampled, "The filter did not resample them. Raise ess_threshold, to 0.5."),
        (~unresampled & few, _OUTLIER + by_size),
        (~unresampled & ~few, _WIDESPREAD + by_shape),
    ]:
        if np.any(found := collapsed & kind):
            least = evidence.ess[found].min()
            yield (
                f"Collapsed: {_where(found)}. The ESS fell to {least:.1f} of {size:,} "
                f"particles, so the estimates cannot be trusted. {remedy}"
            )
    if np.any(collapsed & (np.cumsum(evidence.weighed, 1) == 1)):
        yield _FROM_THE_START


def _along(flags: np.ndarray, axis: int) -> np.ndarray:
    """The indices along an axis at which any flag is set."""
    return np.unique(np.nonzero(flags)[axis]).astype(np.int32)


def _where(flags: np.ndarray) -> str:
    """Such as "rows 2, 5-9 (6 of 50), in block 1, in runs 0-2 (3 of 8)"."""
    places = [_listed("row", flags, 1)]
    if flags.ndim == 3:
        places.append(_listed("block", flags, 2))
    if len(flags) > 1:
        places.append(_listed("run", flags, 0))
    return ", in ".join(places)


def _listed(noun: str, flags: np.ndarray, axis: int) -> str:
    found = _along(flags, axis)
    if len(found) == 1:
        return f"{noun} {found[0]}"
    spans = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1)
    names = [f"{x[0]}-{x[-1]}" if len(x) > 1 else f"{x[0]}" for x in spans[:6]]
    more = ", ..." if len(spans) > len(names) else ""
    return f"{noun}s {', '.join(names)}{more} ({len(found)} of {flags.shape[axis]})"

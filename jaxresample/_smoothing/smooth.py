"""Filtering and drawing paths in one call, without keeping every population.

The filter is a pure function of its keys. So this keeps only its state at the start of each
stretch of about sqrt(T) rows. Going backwards, it runs each stretch again and walks
through it.

Reference:
    Griewank (1992), Achieving logarithmic growth of temporal and spatial complexity in
    reverse automatic differentiation, for the idea of checkpoints.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import particles_at
from jaxresample._checks.inputs import as_key, as_size
from jaxresample._random.bits import seed_from, unhashed_seed
from jaxresample._random.keys import keys_for
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.build import build, call_on
from jaxresample._smc.core import Loop, loop_of
from jaxresample._smc.filter import scan_rows
from jaxresample._smc.model import BatchedModel, LogDensity, Model, Rows
from jaxresample._smc.options.lookahead import Lookahead
from jaxresample._smc.options.missing import checked_rows
from jaxresample._smc.options.move import Move
from jaxresample._smc.options.order import Order
from jaxresample._smc.results import FilterState, Smoothed
from jaxresample._smoothing.checks import (
    RowChecks,
    backward_method,
    check_rows,
    report,
    require_log_transition,
    warn_of_moved_lineages,
)
from jaxresample._smoothing.draws import Draw, follow_parents
from jaxresample._smoothing.walk import Sampler, Walk, keep_link, put_row, row_at
from jaxresample._types import Data, Key
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import mesh_of, replicated
from jaxresample._xla.progress import Progress, progress_bar

# A stretch may hold this many bytes however few the rows, so a small history is made once.
_SMALL_HISTORY = 2**25


class _Passes(NamedTuple):
    """What is carried from one stretch to the next."""

    checkpoints: FilterState  # before each stretch, and after the last
    status: Array  # for each stretch and row
    walk: Walk


def smooth(
    key: Key,
    model: Model | BatchedModel,
    data: Data,
    num_particles: int,
    num_samples: int,
    *,
    log_transition: LogDensity | None = None,
    method: str | None = None,
    num_steps: int = 1,
    log_max_density: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    progress: bool = False,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike | None = None,
    move: Move | None = None,
    lookahead: Lookahead | None = None,
    order: Order | None = None,
    quasi: bool = False,
) -> Smoothed:
    """Runs a filter, and draws equally weighted paths from the smoothing distribution.

    The paths have the law of ``particle_filter(..., history=True)`` followed by
    `backward_sample`, but memory is O(sqrt(T) N + T M). They are constants to ``jax.grad``.

    Args:
        key: A PRNG key. The filter is the one that `particle_filter` runs for this key.
        model: A `Model` or a `BatchedModel`.
        data: A pytree whose leaves have a leading time axis of length T.
        num_particles: N.
        num_samples: M, the number of paths.
        log_transition: As for `backward_sample`. Without it the paths are lineages, drawn
            by the last weights, which share few ancestors far back in time.
        method: As for `backward_sample`. By default it is ``"metropolis"``, unless there is
            a ``move``: then ``"rejection"`` if there is a bound, and otherwise ``"exact"``.
        num_steps: The length of the chains of ``"metropolis"``.
        log_max_density: The upper bound on ``log_transition`` that ``"rejection"`` needs: a
            scalar, or one for each row.
        observed: T flags. A row whose flag is false is propagated but not weighted.
        progress: Whether to show one progress bar for both passes, which needs tqdm.
        scheme: As for `particle_filter`, like the arguments below.
        ess_threshold: The share of N below which the ESS triggers resampling.
        move: What to do to the population after resampling.
        lookahead: A guess at the next row's log-likelihood, to resample by.
        order: The order in which the scheme sees the particles.
        quasi: Whether the particles are quasi-random.

    Returns:
        The paths, their states before the first row, and the filter's log-likelihood.

    Example:
        >>> normal = jax.scipy.stats.norm.logpdf
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: normal(y, x),
        ... )
        >>> step = lambda previous, x, y: normal(x, previous)
        >>> ys = jnp.ones(5)
        >>> jaxresample.smooth(key, model, ys, 1000, 20, log_transition=step).paths.shape
        (5, 20)
    """
    key, rows = as_key(key), checked_rows(data, observed)
    fk = build(
        model,
        num_particles,
        has_gaps=rows.observed is not None,
        scheme=scheme,
        ess_threshold=ess_threshold,
        order=order,
        move=move,
        lookahead=lookahead,
        quasi=quasi,
    )
    loop, length = loop_of(fk), len(rows)
    count = as_size(num_samples, "num_samples")
    draw: Draw = follow_parents
    bounds = None
    if log_transition is not None:
        require_log_transition(log_transition)
        name = "metropolis" if method is None else method
        draw, bounds = backward_method(
            name, num_steps, log_max_density, length, not fk.has_lineages
        )
    elif method is not None or log_max_density is not None:
        raise ValueError(
            "method and log_max_density are for backward sampling, which needs "
            "log_transition. Pass it, or leave them out to draw lineages."
        )
    elif not fk.has_lineages:
        warn_of_moved_lineages()

    def run(key: Key, rows: Rows, bounds: Array | None) -> tuple[Smoothed, RowChecks]:
        rows = jax.tree.map(replicated, rows)
        with mesh_of(rows):
            keys = jax.random.split(key, length + 1)
            first, keys = keys[0], keys[1:]
            start = loop.begin(first, rows.blank())
            # A negative index keeps this apart from the keys of ``init``.
            seed = seed_from(keys_for(unhashed_seed(first), ~indices(1))[0])
            sampler = Sampler(seed, draw, log_transition, rows.data, bounds)
            sampler = sampler.across_missing_rows(
                rows, start.particles, fk.model.log_weight, fk.has_lineages
            )
            bar = progress_bar(progress, 2 * length)
            end, status, walk = _both_passes(
                loop, sampler, keys, start, rows, max(count, 1), bar
            )
            paths = jax.tree.map(lambda leaf: leaf[:, :count], walk.paths)
            initial = jax.tree.map(lambda leaf: leaf[:count], walk.states)
            smoothed = Smoothed(paths, initial, end.log_likelihood, status)
            return smoothed, check_rows(status, walk.diagnostics, bounds)

    smoothed, checks = call_on(data, run, key, rows, bounds)
    report(checks)
    return smoothed


def _both_passes(
    loop: Loop,
    sampler: Sampler,
    keys: Key,
    start: FilterState,
    rows: Rows,
    count: int,
    progress: Progress,
) -> tuple[FilterState, Array, Walk]:
    """The filter's last state, each row's status, and the finished walk."""
    length = len(keys)
    walk = sampler.begin(start.particles, start.log_weights, count)
    if not length:
        return start, jnp.zeros(0, jnp.int32), walk
    span = _rows_in_a_stretch(length, start)
    last = (length - 1) // span
    # Each key is used in both passes, which JAX's check for reuse allows of its words.
    words, impl = jax.random.key_data(keys), jax.random.key_impl(keys)

    # Both passes use the same compiled code. Two compilations could round differently, and
    # the second run of a stretch would then not end where the first did.
    def run_stretch(old: _Passes, trip: Array) -> tuple[_Passes, None]:
        stretch = jnp.minimum(trip, 2 * last - trip)
        first, stop = stretch * span, jnp.minimum((stretch + 1) * span, length)
        times = jnp.minimum(first + indices(span), length - 1)

        def rows_filtered(done: Array) -> None:
            progress(jnp.where((trip <= last) & (first + done <= stop), first + done, 0))

        end, (links, status) = scan_rows(
            loop,
            jax.random.wrap_key_data(words[times], impl=impl),
            row_at(old.checkpoints, stretch),
            particles_at(rows, times),
            keep_link,
            num_rows=stop - first if length % span else None,
            progress=rows_filtered,
        )
        # The walk begins at the end of the last stretch, and crosses no row before that.
        new = sampler.begin(end.particles, end.log_weights, count)
        chosen, states = lax.cond(
            trip == last,
            lambda: (new.chosen, new.states),
            lambda: (old.walk.chosen, old.walk.states),
        )
        walk = sampler.walk_back(
            old.walk._replace(chosen=chosen, states=states),
            lambda t: row_at(links, t - first),
            jnp.where(trip < last, stop, first),
            stop,
            lambda t: progress(2 * length - t),
        )
        checkpoints = put_row(old.checkpoints, stretch + 1, end)
        return _Passes(checkpoints, put_row(old.status, stretch, status), walk), None

    checkpoints = jax.tree.map(lambda leaf: lax.broadcast(leaf, (last + 2,)), start)
    blank = _Passes(checkpoints, jnp.zeros((last + 1, span), jnp.int32), walk)
    done = lax.scan(run_stretch, blank, indices(2 * last + 1))[0]
    return row_at(done.checkpoints, last + 1), done.status.ravel()[:length], done.walk


def _rows_in_a_stretch(length: int, state: FilterState) -> int:
    # A link holds an ancestor for each log-weight.
    link = state.particles, state.log_weights, state.log_weights
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(link))
    most = max(math.isqrt(length), _SMALL_HISTORY // row_bytes)
    return math.ceil(length / math.ceil(length / most))

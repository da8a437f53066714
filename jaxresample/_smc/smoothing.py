"""Smoothed paths, drawn backwards through a filter's history."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from jaxresample._checks.data import as_rows, unmasked_rows
from jaxresample._checks.inputs import as_key, as_numbers, as_size
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import Seed, seed_from, threefry
from jaxresample._smc import backward
from jaxresample._smc.backward import Seen, Step, nothing_seen, rows_of
from jaxresample._smc.results import History
from jaxresample._xla.control import indices, only_if
from jaxresample._xla.explicit import mesh_of, replicated
from jaxresample._xla.indexing import take
from jaxresample._xla.reuse import plain_call

LogTransition = Callable[[Any, Any, Any], Any]

_METHODS = ("metropolis", "rejection", "exact")


def backward_sample(
    key: Array,
    history: History,
    log_transition: LogTransition,
    data: Any,
    num_samples: int | None = None,
    *,
    method: str = "metropolis",
    num_steps: int = 1,
    log_max_density: ArrayLike | None = None,
) -> Any:
    """Draws equally weighted paths from the smoothing distribution, last row first.

    Given the history the paths are independent, and none visits a particle of weight
    zero. Unlike those of `trace_lineages` they stay diverse far back in time. If the
    filter had a ``move``, use ``"rejection"`` or ``"exact"``.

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
            falls back on it for a path that does not soon accept.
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
    data, observed, num_rows = as_rows(data, unmasked_rows(data))
    if num_rows != length:
        raise ValueError(
            f"The history has {length} rows but data has {num_rows}. Pass the data that "
            "the filter was given."
        )
    count = as_size(num_samples, "num_samples", default=size)
    steps = as_size(num_steps, "num_steps")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, got {method!r}.")
    bounds = _as_bounds(log_max_density, length) if method == "rejection" else None
    if not (length and count):
        return _blank_paths(history, count)

    def draw(seed: Seed, step: Step, bound: Any) -> tuple[Array, Seen]:
        if method == "rejection":
            return backward.rejection(seed, step, bound)
        if method == "exact":
            return backward.exact(seed, step)
        return backward.metropolis(seed, step, steps)

    def run(key: Array, history: History, *rows: Any) -> tuple[Any, Any]:
        history, rows = jax.tree.map(replicated, (history, rows))
        with mesh_of(history):
            later = jax.tree.map(lambda leaf: leaf[1:], rows)
            paths, seen = walk_back(key, history, log_transition, later, count, draw)
            in_range = jnp.all((history.ancestors >= 0) & (history.ancestors < size), 1)
            sound = soundness(history.log_weights, seen, later[2])
            return paths, (in_range, sound)

    paths, (in_range, sound) = plain_call(run, key, history, data, observed, bounds)
    require(
        lambda: in_range,
        f"history.ancestors[{{index}}] is out of range: with {size} particles each must "
        f"be between 0 and {size - 1}.",
    )
    require_sound(sound, first=1)
    return paths


def walk_back(
    key: Array,
    history: History,
    log_transition: LogTransition,
    rows: tuple[Any, Array | None, Array | None],
    count: int,
    draw: Callable[[Seed, Step, Any], tuple[Array, Seen]],
) -> tuple[Any, Seen]:
    """Draws paths. ``rows`` are the data, flags and bounds between the populations."""
    length, size = history.ancestors.shape
    first, second = threefry(seed_from(key), indices(length), 0)

    def log_weights_at(t: Array | int) -> Array:
        return shifted(lax.stop_gradient(history.log_weights[t])).astype(float)

    def record(paths: Any, t: Array | int, particles: Any, index: Array) -> Any:
        states = rows_of(particles, index)
        put = partial(lax.dynamic_update_index_in_dim, index=t, axis=0)
        return index, states, jax.tree.map(put, paths, states)

    def step_back(carry: Any, row: Any) -> tuple[Any, Seen]:
        (later, states, paths), (t, seed, (data_t, observed, bound)) = carry, row
        particles = rows_of(history.particles, t)
        parents = take(history.ancestors[t + 1], later).clip(0, size - 1).astype(jnp.int32)
        density = partial(_evaluate, log_transition, data_t)
        step = Step(particles, log_weights_at(t), states, parents, density)
        # A missing row holds only placeholders, but the filter's own ancestor is right.
        usable = observed is None or not _reads_row(log_transition, particles, data_t)
        index, seen = only_if(
            usable or observed, lambda: draw(seed, step, bound), (parents, nothing_seen())
        )
        return record(paths, t, particles, index), seen

    last = backward.propose((first[-1], second[-1]), 0, log_weights_at(-1), count)[0]
    final = jax.tree.map(lambda leaf: leaf[-1], history.particles)
    start = record(_blank_paths(history, count), length - 1, final, last)
    steps = indices(length - 1), (first[:-1], second[:-1]), rows
    (*_, paths), seen = lax.scan(step_back, start, steps, reverse=True)
    return paths, seen


def _blank_paths(history: History, count: int) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, shape=(len(leaf), count, *leaf.shape[2:])),
        history.particles,
    )


def soundness(log_weights: Array, seen: Seen | None, bounds: Array | None = None) -> Any:
    """For each kind of trouble, whether each row is free of it."""
    sound = {
        "finite": jnp.all(log_weights < jnp.inf, 1),
        "possible": jnp.any(log_weights != -jnp.inf, 1),
    }
    if seen is not None:
        sound |= {"defined": seen.highest < jnp.inf, "reachable": ~seen.stranded}
        if bounds is not None:
            # A density at its very peak may be rounded to just above the bound.
            sound["bounded"] = seen.highest <= bounds + 1e-5 * (1 + jnp.abs(bounds))
    return sound


_TROUBLE = {
    "finite": "A log-weight is NaN or +inf after row {index}. Use -inf in "
    "model.log_weight for a particle of weight zero, and mark a missing row in observed.",
    "possible": "There is no positive weight after row {index}: all log-weights are -inf. "
    "Use more particles, or check that the model allows this row.",
    "defined": "log_transition is NaN or +inf at row {index}, from a particle of positive "
    "weight. Return -inf for an impossible step, and leave out a missing observation.",
    "reachable": "No particle can precede a path at row {index}: log_transition is -inf "
    "from all of positive weight. It must allow every step that the filter took.",
    "bounded": "log_transition exceeds log_max_density at row {index}. Raise the bound, "
    'or use method="metropolis", which needs none.',
}


def require_sound(sound: dict[str, Array], first: int) -> None:
    """Reports the trouble in a `soundness`, whose steps back begin at row ``first``."""
    for kind, message in _TROUBLE.items():
        if kind in sound:
            skipped = 0 if kind in ("finite", "possible") else first
            require(
                partial(jnp.pad, sound[kind], (skipped, 0), constant_values=True), message
            )


def require_log_transition(log_transition: Any) -> None:
    """Refuses anything that cannot be called."""
    if not callable(log_transition):
        raise TypeError(
            "log_transition must be a function of (previous, x, data_t), got "
            f"{type(log_transition).__name__}. Check the order of the arguments."
        )


def _evaluate(log_transition: LogTransition, data_t: Any, previous: Any, x: Any) -> Array:
    value = log_transition(previous, x, data_t)
    if value is None or not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
        raise ValueError(
            "log_transition must return one scalar for one pair of particles, got "
            f"{jax.tree.map(jnp.shape, value)}. Sum over the state's entries."
        )
    if jnp.iscomplexobj(value) or jnp.result_type(value) == jnp.bool_:
        raise TypeError(f"log_transition must be real, got {jnp.result_type(value)}.")
    return lax.stop_gradient(jnp.asarray(value, float))


def _reads_row(log_transition: LogTransition, particles: Any, data_t: Any) -> bool:
    """Whether ``log_transition`` does anything with its ``data_t``."""
    one = jax.tree.map(lambda leaf: leaf[0], particles)
    jaxpr = jax.make_jaxpr(lambda row: _evaluate(log_transition, row, one, one))(data_t)
    return any(partial_eval.dce_jaxpr(jaxpr.jaxpr, [True])[1])


def _as_history(history: Any) -> History:
    if not isinstance(history, History):
        raise TypeError(
            f"history must be a History, got {type(history).__name__}. Pass "
            "particle_filter(..., history=True).history."
        )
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
    return History(particles, jnp.asarray(log_weights, float), jnp.asarray(ancestors))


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

"""The conditional particle filter, which is one sweep of particle Gibbs."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample import conditional
from jaxresample._checks.data import as_rows
from jaxresample._checks.inputs import as_key, as_size
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.keys import keys_for
from jaxresample._schemes.multinomial import multinomial
from jaxresample._smc.backward import exact, rows_of
from jaxresample._smc.genealogy import trace_lineages
from jaxresample._smc.model import (
    Model,
    initial_particles,
    propagate,
    require_model,
    settle_types,
    weigh,
)
from jaxresample._smc.results import History
from jaxresample._smc.smoothing import (
    LogTransition,
    require_log_transition,
    require_sound,
    soundness,
    walk_back,
)
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take
from jaxresample._xla.reuse import plain_call


def conditional_filter(
    key: Array,
    model: Model,
    data: Any,
    num_particles: int,
    reference: Any = None,
    *,
    scheme: Callable[..., Array] = conditional.systematic,
    log_transition: LogTransition | None = None,
    observed: ArrayLike | None = None,
) -> Any:
    """Draws a new path from a filter in which one particle follows ``reference``.

    If the reference is a draw from the smoothing distribution then so is the result, for
    any number of particles. The filter resamples before every row.

    Args:
        key: A PRNG key.
        model: A `Model`.
        data: A pytree whose leaves have a leading time axis of length T.
        num_particles: N, counting the reference. With 1 the path never changes.
        reference: The last sweep's path, or None to draw a first one.
        scheme: A scheme from `jaxresample.conditional`.
        log_transition: As for `backward_sample`. With it the new path is drawn by backward
            sampling, and keeps mixing at the start of a long series. Without it the path
            is one lineage, whose start seldom changes unless N grows with T.
        observed: T flags. A row whose flag is false is propagated but not weighted.

    Returns:
        The state's pytree with a leading axis of length T + 1: the state from
        ``model.init``, then one for each row.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> jaxresample.conditional_filter(key, model, jnp.ones(5), 10, jnp.zeros(6)).shape
        (6,)

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
        Karppinen, Singh and Vihola (2024), Conditional particle filters with bridge
        backward sampling.
    """
    key = as_key(key)
    require_model(model)
    _require_conditional(scheme)
    if log_transition is not None:
        require_log_transition(log_transition)
    size = as_size(num_particles, "num_particles", least=1)
    data, observed, _ = as_rows(data, observed)

    def sweep(key: Array, data: Any, observed: Array | None, reference: Any) -> Any:
        forward, back = keys_for(key, indices(2))
        history, held = _filter(forward, model, data, observed, size, reference, scheme)
        if log_transition is None:
            last = multinomial(back, shifted(history.log_weights[-1]), 1)
            paths, seen = trace_lineages(history, last), None
        else:
            # Backward sampling asks of the scheme only that each slot's ancestor has the
            # weights as its law, which the conditional schemes' rotation gives.
            rows = data, observed, None
            paths, seen = walk_back(
                back,
                history,
                log_transition,
                rows,
                1,
                lambda seed, step, _: exact(seed, step),
            )
        path = jax.tree.map(lambda leaf: leaf[:, 0], paths)
        return path, held, soundness(history.log_weights[1:], seen)

    reference = jax.tree.map(jnp.asarray, reference, is_leaf=_is_list_of_numbers)
    path, held, sound = plain_call(sweep, key, data, observed, reference)
    require(
        lambda: held,
        "reference has weight zero at row {index}, so it is not a possible path. Pass "
        "reference=None to draw a first one.",
    )
    require_sound(sound, first=0)
    return path


def _filter(
    key: Array,
    model: Model,
    data: Any,
    observed: Array | None,
    size: int,
    reference: Any,
    scheme: Callable[..., Array],
) -> tuple[History, Array]:
    """All T + 1 populations, and whether the reference was possible at each row."""
    length, slots = len(jax.tree.leaves(data)[0]), indices(size)
    init_key, places_key, rows_key = keys_for(key, indices(3))
    blank_row = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), data)
    first = settle_types(model, initial_particles(model, init_key, slots), blank_row)
    # A uniform slot at each row keeps the sweep valid whatever symmetry the scheme has.
    places = jax.random.randint(places_key, (length + 1,), 0, size, jnp.int32)
    free = reference is None
    reference = None if free else _as_path(reference, first, length)

    def pinned(particles: Any, t: Array | int) -> Any:
        if free:
            return particles
        return jax.tree.map(
            lambda x, path: x.at[places[t]].set(path[t]), particles, reference
        )

    def next_row(state: tuple[Any, Array], row: Any) -> tuple[Any, tuple[History, Array]]:
        (particles, log_weights), (t, key, data_t, flag) = state, row
        resample_key, model_key, parent_key = keys_for(key, indices(3))
        log_weights = shifted(log_weights)
        parent = multinomial(parent_key, log_weights, 1)[0] if free else places[t]
        ancestors = scheme(resample_key, log_weights, slot=places[t + 1], ancestor=parent)
        previous = rows_of(particles, ancestors)
        particles = pinned(propagate(model, model_key, previous, slots, data_t), t + 1)
        gain = weigh(model, previous, particles, data_t, flag)
        # Only an impossible reference can have a parent of weight zero.
        gain = jnp.where(take(log_weights, ancestors) > -jnp.inf, gain, -jnp.inf)
        held = free | (gain[places[t + 1]] != -jnp.inf)
        return (particles, gain), (History(particles, gain, ancestors), held)

    start = History(pinned(first, 0), jnp.zeros(size), slots)
    rows = indices(length), keys_for(rows_key, indices(length)), data, observed
    later, held = lax.scan(next_row, (start.particles, start.log_weights), rows)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, later), held


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(map(jnp.isscalar, node))


def _as_path(reference: Any, particles: Any, length: int) -> Any:
    """The reference with the types of the state."""
    expected = jax.tree.map(lambda leaf: [length + 1, *leaf.shape[1:]], particles)
    got = jax.tree.map(lambda leaf: list(leaf.shape), reference)
    if len({jax.tree.structure(expected), jax.tree.structure(got)}) > 1 or (
        jax.tree.leaves(expected) != jax.tree.leaves(got)
    ):
        raise ValueError(
            f"reference must hold the state from model.init and one for each of the "
            f"{length} rows, with shapes {expected}; got {got}. Pass the last sweep's "
            "result, or None to draw a first path."
        )

    def cast(path: Any, given: Array, state: Array) -> Array:
        if jnp.issubdtype(given.dtype, jnp.inexact) > jnp.issubdtype(
            state.dtype, jnp.inexact
        ):
            raise TypeError(
                f"reference{jax.tree_util.keystr(path)} is {given.dtype}, but the state "
                f"is {state.dtype}. Cast it."
            )
        return given if given.dtype == state.dtype else given.astype(state.dtype)

    return jax.tree.map_with_path(cast, reference, particles)


def _require_conditional(scheme: Any) -> None:
    try:
        inspect.signature(scheme).bind(None, None, slot=0, ancestor=0)
    except TypeError:
        raise TypeError(
            "scheme must be a conditional scheme, called as scheme(key, log_weights, "
            f"slot=..., ancestor=...), got {scheme!r}. Use one from "
            "jaxresample.conditional; an ordinary one would bias the sweep."
        ) from None

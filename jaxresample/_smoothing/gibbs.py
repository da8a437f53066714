"""The conditional particle filter, which is one sweep of particle Gibbs."""

import inspect
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample import conditional
from jaxresample._ancestry.survivors import particles_at, select
from jaxresample._checks.inputs import as_key
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import seed_from
from jaxresample._random.keys import keys_for
from jaxresample._random.slots import SlotKeys
from jaxresample._schemes.multinomial import multinomial
from jaxresample._smc.build import build, call_on
from jaxresample._smc.core import FeynmanKac, Parents, loop_of
from jaxresample._smc.filter import scan_rows
from jaxresample._smc.model import BatchedModel, LogDensity, Model, Rows
from jaxresample._smc.options.missing import checked_rows
from jaxresample._smc.results import FilterState
from jaxresample._smoothing.checks import (
    RowChecks,
    check_rows,
    report,
    require_log_transition,
)
from jaxresample._smoothing.draws import follow_parents
from jaxresample._smoothing.exact import exact
from jaxresample._smoothing.walk import Sampler, keep_link, row_at
from jaxresample._types import Data, Key, Particle, Particles, Paths, PyTree
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take
from jaxresample._xla.tracing import as_constant


class ConditionalScheme(Protocol):
    """``scheme(key, log_weights, slot=, ancestor=)`` gives N ancestors, one fixed."""

    def __call__(
        self, key: Key, log_weights: Array, /, *, slot: ArrayLike, ancestor: ArrayLike
    ) -> Array: ...


class _Pin(NamedTuple):
    """What the reference does in a row."""

    parent: Array  # the slot that the reference comes from
    slot: Array  # the slot that it goes to
    state: Particle  # None in a first sweep, which has no reference


def conditional_filter(
    key: Key,
    model: Model | BatchedModel,
    data: Data,
    num_particles: int,
    reference: Paths = None,
    *,
    scheme: ConditionalScheme = conditional.systematic,
    log_transition: LogDensity | None = None,
    observed: ArrayLike | None = None,
) -> Paths:
    """Draws a new path from a filter in which one particle follows ``reference``.

    If the reference is a draw from the smoothing distribution then so is the result, for
    any number of particles. The filter resamples before every row. The path is a constant
    to ``jax.grad``.

    Args:
        key: A PRNG key.
        model: A `Model` or a `BatchedModel`.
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
    key, rows = as_key(key), checked_rows(data, observed)
    fk = build(model, num_particles, has_gaps=rows.observed is not None)
    _require_conditional(scheme)
    if log_transition is not None:
        require_log_transition(log_transition)
    reference = jax.tree.map(jnp.asarray, reference, is_leaf=_is_list_of_numbers)

    def run(*args: PyTree) -> tuple[Paths, Array, RowChecks]:
        return as_constant(lambda: _sweep(fk, scheme, log_transition, *args))

    path, possible, checks = call_on(data, run, key, rows, reference)
    require(
        lambda: possible,
        "reference has weight zero at row {index}, so it is not a possible path. Pass "
        "reference=None to draw a first one.",
    )
    report(checks)
    return path


def _sweep(
    fk: FeynmanKac,
    scheme: ConditionalScheme,
    log_transition: LogDensity | None,
    key: Key,
    rows: Rows,
    reference: Paths,
) -> tuple[Paths, Array, RowChecks]:
    """The new path, whether the reference was possible at each row, and more checks."""
    length, size = len(rows), fk.population.size
    init_key, slots_key, rows_key, back_key = keys_for(key, indices(4))
    state = loop_of(fk).begin(init_key, rows.blank())
    # A uniform slot at each row keeps the sweep valid whatever symmetry the scheme has.
    slots = jax.random.randint(slots_key, (length + 1,), 0, size, jnp.int32)
    if reference is not None:
        reference = _as_path(reference, state.particles, length)
    particles = _pin(state.particles, indices(size) == slots[0], row_at(reference, 0))
    later = jax.tree.map(lambda leaf: leaf[1:], reference)
    end, (links, status) = scan_rows(
        loop_of(_conditioned(fk, scheme)),
        keys_for(rows_key, indices(length)),
        state._replace(particles=particles),
        replace(rows, extra=_Pin(slots[:-1], slots[1:], later)),
        keep_link,
    )

    # Backward sampling asks of the scheme only that each slot's ancestor has the weights as
    # its law, which the conditional schemes' rotation gives.
    draw = follow_parents if log_transition is None else exact
    sampler = Sampler(seed_from(back_key), draw, log_transition, rows.data)
    sampler = sampler.across_missing_rows(rows, particles, fk.model.log_weight, True)
    walk = sampler.begin(end.particles, end.log_weights, 1)
    walk = sampler.walk_back(walk, lambda t: row_at(links, t), 0, length)
    path = jax.tree.map(
        lambda x, xs: jnp.concatenate([x, xs[:, 0]]), walk.states, walk.paths
    )

    log_weights = jnp.concatenate([links.log_weights, end.log_weights[None]])
    possible = (reference is None) | (jax.vmap(take)(log_weights, slots)[1:] != -jnp.inf)
    return path, possible, check_rows(status, walk.diagnostics, None)


def _conditioned(fk: FeynmanKac, scheme: ConditionalScheme) -> FeynmanKac:
    """The same model for rows with a `_Pin`: one particle follows the reference."""

    def select_with_reference(key: Key, state: FilterState, row: Rows) -> Parents:
        pin, log_weights = row.extra, shifted(state.log_weights)
        key, parent_key = keys_for(key, indices(2))
        parent = pin.parent
        if pin.state is None:
            parent = multinomial(parent_key, log_weights, 1)[0]
        drawn = scheme(key, log_weights, slot=pin.slot, ancestor=parent).astype(jnp.int32)
        # Only an impossible reference can have a parent of weight zero.
        new = jnp.where(take(log_weights, drawn) > -jnp.inf, state.carry.log_mean, -jnp.inf)
        particles = particles_at(state.particles, drawn)
        return Parents(particles, new, drawn, jnp.array(True))

    def propagate(keys: SlotKeys, previous: Particles, row: Rows) -> Particles:
        particles = fk.model.propagate(keys, previous, row)
        return _pin(particles, keys.slots == row.extra.slot, row.extra.state)

    return replace(
        fk, model=fk.model._replace(propagate=propagate), select=select_with_reference
    )


def _pin(particles: Particles, where: Array, state: Particle) -> Particles:
    return particles if state is None else select(~where, particles, state)


def _is_list_of_numbers(node: PyTree) -> bool:
    return isinstance(node, list) and all(map(jnp.isscalar, node))


def _as_path(reference: Paths, particles: Particles, length: int) -> Paths:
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

    def cast(path: jax.tree_util.KeyPath, given: Array, state: Array) -> Array:
        if jnp.issubdtype(given.dtype, jnp.inexact) > jnp.issubdtype(
            state.dtype, jnp.inexact
        ):
            raise TypeError(
                f"reference{jax.tree_util.keystr(path)} is {given.dtype}, but the state "
                f"is {state.dtype}. Cast it."
            )
        return given if given.dtype == state.dtype else given.astype(state.dtype)

    return jax.tree.map_with_path(cast, reference, particles)


def _require_conditional(scheme: ConditionalScheme) -> None:
    try:
        inspect.signature(scheme).bind(None, None, slot=0, ancestor=0)
    except TypeError:
        raise TypeError(
            "scheme must be a conditional scheme, called as scheme(key, log_weights, "
            f"slot=..., ancestor=...), got {scheme!r}. Use one from "
            "jaxresample.conditional; an ordinary one would bias the sweep."
        ) from None

"""The conditional particle filter, which is one sweep of particle Gibbs."""

import inspect
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample import conditional
from jaxresample._ancestry.survivors import particles_at, select
from jaxresample._checks.data import as_rows
from jaxresample._checks.inputs import as_key
from jaxresample._checks.remedies import frame_remedy
from jaxresample._checks.require import require
from jaxresample._checks.returns import with_remedies
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import seed_from
from jaxresample._random.keys import keys_for
from jaxresample._schemes.multinomial import multinomial
from jaxresample._smc import loop
from jaxresample._smc.batching import Rows, SlotKeys
from jaxresample._smc.model import BatchedModel, LogDensity, Model
from jaxresample._smc.options import Options, Pieces, build
from jaxresample._smc.pieces.gradient import NoGradient
from jaxresample._smc.results import FilterState, Resampled
from jaxresample._smoothing.arguments import require_log_transition
from jaxresample._smoothing.exact import exact
from jaxresample._smoothing.step import follow_parents
from jaxresample._smoothing.trouble import RowChecks, check_rows, report
from jaxresample._smoothing.walk import Sampler, keep_link, reads_row, row_at
from jaxresample._types import Data, Key, Particle, Particles, Paths, PyTree, Row
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take
from jaxresample._xla.reuse import plain_call
from jaxresample._xla.tracing import as_constant


class ConditionalScheme(Protocol):
    def __call__(
        self, key: Key, log_weights: Array, /, *, slot: ArrayLike, ancestor: ArrayLike
    ) -> Array: ...


class _PinnedRow(NamedTuple):
    """A row of data, and what the reference does in it."""

    data: Row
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
    key, pieces = as_key(key), build(Options(model, num_particles, gradient=NoGradient()))
    _require_conditional(scheme)
    if log_transition is not None:
        require_log_transition(log_transition)
    values, flags, _ = as_rows(data, observed)
    reference = jax.tree.map(jnp.asarray, reference, is_leaf=_is_list_of_numbers)

    def run(*args: PyTree) -> tuple[Paths, Array, RowChecks]:
        return as_constant(lambda: _sweep(pieces, scheme, log_transition, *args))

    with with_remedies(frame_remedy(data)):
        path, possible, checks = plain_call(run, key, Rows(values, flags), reference)
    require(
        lambda: possible,
        "reference has weight zero at row {index}, so it is not a possible path. Pass "
        "reference=None to draw a first one.",
    )
    report(checks)
    return path


def _sweep(
    pieces: Pieces,
    scheme: ConditionalScheme,
    log_transition: LogDensity | None,
    key: Key,
    rows: Rows,
    reference: Paths,
) -> tuple[Paths, Array, RowChecks]:
    """The new path, whether the reference was possible at each row, and more checks."""
    length, size = len(jax.tree.leaves(rows)[0]), pieces.population.size
    init_key, slots_key, rows_key, back_key = keys_for(key, indices(4))
    state = loop.start_from_prior(pieces, init_key, rows).state
    # A uniform slot at each row keeps the sweep valid whatever symmetry the scheme has.
    slots = jax.random.randint(slots_key, (length + 1,), 0, size, jnp.int32)
    if reference is not None:
        reference = _as_path(reference, state.particles, length)
    particles = _pin(state.particles, indices(size) == slots[0], row_at(reference, 0))
    later = jax.tree.map(lambda leaf: leaf[1:], reference)
    end, (links, status) = loop.scan_rows(
        _conditioned(pieces, scheme),
        keys_for(rows_key, indices(length)),
        loop.LoopState(state._replace(particles=particles), memory=None),
        rows._replace(data=_PinnedRow(rows.data, slots[:-1], slots[1:], later)),
        keep_link,
    )

    # Backward sampling asks of the scheme only that each slot's ancestor has the weights as
    # its law, which the conditional schemes' rotation gives.
    draw = follow_parents if log_transition is None else exact
    sampler = Sampler(seed_from(back_key), draw, log_transition, rows.data)
    if log_transition is not None and rows.observed is not None:
        # A missing row holds only placeholders, but the filter's own ancestor is right.
        ignored = not reads_row(log_transition, particles, loop.blank_row(rows))
        sampler = sampler._replace(
            may_draw=lambda t, _: ignored or row_at(rows.observed, t)
        )
    walk = sampler.begin(end.state.particles, end.state.log_weights, 1)
    walk = sampler.walk_back(walk, lambda t: row_at(links, t), 0, length)
    path = jax.tree.map(
        lambda x, xs: jnp.concatenate([x, xs[:, 0]]), walk.states, walk.paths
    )

    log_weights = jnp.concatenate([links.log_weights, end.state.log_weights[None]])
    possible = (reference is None) | (jax.vmap(take)(log_weights, slots)[1:] != -jnp.inf)
    return path, possible, check_rows(status, walk.diagnostics, None)


def _conditioned(pieces: Pieces, scheme: ConditionalScheme) -> Pieces:
    """The filter for `_PinnedRow`s, in which one particle follows the reference."""
    model = pieces.model

    def resample(key: Key, state: FilterState, row: Rows) -> tuple[Resampled, None]:
        pin, log_weights = row.data, shifted(state.log_weights)
        key, parent_key = keys_for(key, indices(2))
        parent = pin.parent
        if pin.state is None:
            parent = multinomial(parent_key, log_weights, 1)[0]
        drawn = scheme(key, log_weights, slot=pin.slot, ancestor=parent).astype(jnp.int32)
        # Only an impossible reference can have a parent of weight zero.
        new = jnp.where(take(log_weights, drawn) > -jnp.inf, state.carry.log_mean, -jnp.inf)
        particles = particles_at(state.particles, drawn)
        return Resampled(particles, new, drawn, jnp.array(True)), None

    def propagate(keys: SlotKeys, previous: Particles, pin: _PinnedRow) -> Particles:
        particles = model.propagate(keys, previous, pin.data)
        return _pin(particles, keys.slots == pin.slot, pin.state)

    def log_weight(previous: Particles, particles: Particles, pin: _PinnedRow) -> Array:
        return model.log_weight(previous, particles, pin.data)

    pinned = model._replace(propagate=propagate, log_weight=log_weight)
    return pieces._replace(resample=resample, model=pinned)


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

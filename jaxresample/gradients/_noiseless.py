"""The parts of a state that have no density, and so must keep their own derivative.

The smoothed gradient holds the draws constant, and differentiates their density. An entry
in which ``log_propagate`` has no derivative would then lose its dependence on a parameter.
Such an entry is of one of two kinds:

- It is *noiseless* if no continuous draw of this row moves it, as with h' = a h + e. Its
  derivative through ``propagate`` is then the right one.
- It is *tied* to another entry's draw, as with h' = a h + e'. ``propagate`` would
  differentiate that draw a second time, so the entry stays constant. That is right unless
  its rule has a derivative, and then the gradient is not finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._random.slots import SlotKeys
from jaxresample._smc.core import FeynmanKac, Transition
from jaxresample._smc.model import LogDensity, Rows
from jaxresample._types import Particles
from jaxresample._xla.control import only_if
from jaxresample._xla.derivatives import only_if_differentiated, zero_with_derivative
from jaxresample._xla.flows import read_flows, wholly_read
from jaxresample._xla.jaxprs import trace
from jaxresample._xla.tracing import as_constant

_NO_DERIVATIVE = (
    "A part of the state has no density in log_propagate, and its rule depends on a "
    "parameter. gradients.smoothed cannot differentiate that rule, as it also reads a "
    "continuous draw of the same row, or runs a while loop, a callback or a custom_vjp. So "
    "the gradient is NaN. Give that part a little noise, or use gradients.discounted."
)

# An array for some of a state's leaves, by their numbers.
ByLeaf = dict[int, Array]


class Noiseless(NamedTuple):
    """What the smoothed gradient needs to know of one row's noiseless entries."""

    # The new particles, with a survivor for each dead one. Only those entries have slopes.
    particles: Particles
    # Whether each particle would have got the same such entries from another parent.
    follows_from: Callable[[Particles], Array | bool]
    # A zero, whose derivative is not finite if a tied entry needed one.
    guard: Array | float


def find_noiseless(
    log_propagate: LogDensity, fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
) -> Noiseless:
    """Finds the entries of each new particle that have no density, and sorts them."""
    slots, previous, x = replace_dead(
        (keys.slots, new.parents.particles, new.particles), new.log_weights
    )
    keys, (leaves, structure) = keys._replace(slots=slots), jax.tree.flatten(x)

    def draw(which: list[int], keys: SlotKeys, previous: Particles) -> ByLeaf:
        drawn = jax.tree.leaves(fk.model.propagate(keys, previous, row))
        return {at: drawn[at] for at in which}

    def whole(some: ByLeaf) -> Particles:
        return jax.tree.unflatten(
            structure, [some.get(at, x) for at, x in enumerate(leaves)]
        )

    # The traces settle what they can, so that an ordinary model pays nothing here.
    step = trace(lambda: fk.model.propagate(keys, previous, row))
    density = trace(lambda x: log_propagate(previous, x, row.data), x)
    flows, (read,) = read_flows(step), read_flows(density, random_arguments=True)
    first, dense = len(density.constants), wholly_read(density)
    doubtful = [
        at for at, flow in enumerate(flows) if flow.smooth and first + at not in dense
    ]
    if not doubtful:
        return Noiseless(x, lambda parents: True, 0.0)

    def total(some: ByLeaf) -> Array:
        return jnp.sum(log_propagate(previous, whole(some), row.data))

    slopes = as_constant(lambda: jax.grad(total)({at: leaves[at] for at in doubtful}))
    flat = {at: slope == 0 for at, slope in slopes.items()}
    noisy = {at: flat[at] for at in doubtful if flows[at].is_continuous}
    moved = _moved_by_the_key(lambda keys: draw(list(noisy), keys, previous), keys, noisy)
    kept = {at: flat[at] & ~moved[at] if at in noisy else flat[at] for at in doubtful}

    # A slope can be 0 by chance, but not in every particle that the key moves.
    tied = {at: jnp.any(moved[at], 0) & ~jnp.any(moved[at] & ~flat[at], 0) for at in noisy}
    opaque = [at for at in doubtful if flows[at].is_opaque]
    tied |= {at: tied.get(at, False) | jnp.all(flat[at], 0) for at in opaque}
    compared = [density.constants[at] for at in sorted(read.cut) if at < first]
    guard: Array | float = 0.0
    for at, entries in tied.items():
        inputs = [step.constants[source] for source in sorted(flows[at].smooth)]
        unheard_of = [x for x in inputs if not _is_among(x, density.constants)]
        guard += _guard(at, entries, previous, inputs, compared + unheard_of)

    # The other leaves are not even traced for a derivative, which JAX might refuse.
    own = trace(lambda: draw([at for at in doubtful if at not in opaque], keys, previous))
    with_slopes = {
        at: leaves[at] + jnp.where(kept[at], zero_with_derivative(twin), 0)
        for at, twin in own.pruned().evaluate(own.constants).items()
    }
    fixed = {at: kept[at] for at in doubtful if at in noisy or not flows[at].is_random}

    def follows_from(parents: Particles) -> Array | bool:
        def differences() -> Array:
            others = as_constant(lambda: draw(list(fixed), keys, parents))
            close = {at: jnp.isclose(x, leaves[at], 1e-6, 0) for at, x in others.items()}
            return sum((_any_in_each(fixed[at] & ~close[at]) for at in fixed), none)

        none = jnp.zeros_like(slots)
        return only_if(_any(fixed), differences, none) == 0

    return Noiseless(whole(with_slopes), follows_from, guard)


def _moved_by_the_key(
    draw: Callable[[SlotKeys], ByLeaf], keys: SlotKeys, flat: ByLeaf
) -> ByLeaf:
    """Flags the entries that differ between two draws. It draws only if some are flat."""

    def with_seed(change: Array) -> ByLeaf:
        return draw(keys._replace(seed=(keys.seed[0], keys.seed[1] ^ change)))

    def compare() -> ByLeaf:
        # In a loop, both draws are rounded alike.
        both = as_constant(lambda: lax.map(with_seed, jnp.array([1, 2], jnp.uint32)))
        return {at: first != second for at, (first, second) in both.items()}

    return only_if(_any(flat), compare, jax.tree.map(jnp.zeros_like, flat))


def _guard(
    leaf: int, tied: Array, previous: Particles, inputs: list[Array], suspects: list[Array]
) -> Array:
    """A zero, whose derivative is not finite if one reaches a tied entry of this leaf.

    ``inputs`` are what ``propagate`` makes the leaf from. ``suspects`` are what its rule
    seems to read: all that ``log_propagate`` compares the new state with, or leaves out.
    """
    parents, is_tied = jax.tree.leaves(previous), jnp.any(tied)
    parameters = [x for x in suspects if not _is_among(x, parents)]

    def report() -> Array:
        require(lambda: ~is_tied, _NO_DERIVATIVE)
        return is_tied

    spoilt = only_if_differentiated(parameters, report, is_tied)
    guard = sum(map(_zero_of, parameters)) * nan_unless(~spoilt)
    for at, x in enumerate(parents):
        if _is_among(x, inputs) and (at == leaf or _is_among(x, suspects)):
            # A parent's derivative is most often 0. These factors overflow any other.
            most = float(jnp.finfo(x.dtype).max)
            where = jnp.broadcast_to(tied if at == leaf else is_tied, x.shape)
            huge = jnp.where(where, zero_with_derivative(x) * most, 0)
            guard += jnp.sum(huge * most).real.astype(float)
    return guard


def _zero_of(x: Array) -> Array:
    return jnp.sum(zero_with_derivative(x)).real.astype(float)


def _is_among(array: Array, others: list[Array]) -> bool:
    return any(array is other for other in others)


def _any(flags: ByLeaf) -> Array | bool:
    return bool(flags) and jnp.any(jnp.stack([jnp.any(x) for x in flags.values()]))


def _any_in_each(flags: Array) -> Array:
    """1 for each particle that has a true flag, and 0 for the others."""
    return jnp.any(flags, tuple(range(1, flags.ndim))).astype(jnp.int32)

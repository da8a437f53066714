"""Which axis of each leaf runs over the particles, and which leaves they all share."""

import operator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxresample._checks.data import is_on_host, on_device
from jaxresample._checks.narrowing import warn
from jaxresample._types import Particles, PyTree, Unchecked

# A prefix of the particles' pytree. Each entry is an axis, or None for shared leaves.
Axes: TypeAlias = PyTree


class Layout(NamedTuple):
    """The user's pytree, less the leaves that have a particle axis."""

    structure: PyTreeDef
    # For each leaf its particle axis, counted from 0, or None if it is shared.
    leaf_axes: tuple[int | None, ...]
    shared: list[Unchecked]
    # The number of particles, or None if every leaf is shared.
    size: int | None

    @property
    def axes(self) -> tuple[int, ...]:
        """The particle axis of each leaf that has one."""
        return tuple(axis for axis in self.leaf_axes if axis is not None)

    def join(self, leaves: list[Array]) -> Particles:
        """The pytree with these leaves between the shared ones. It undoes `split`."""
        own, shared = iter(leaves), iter(self.shared)
        return jax.tree.unflatten(
            self.structure, [next(shared if a is None else own) for a in self.leaf_axes]
        )


def split(particles: Particles, axes: Axes) -> tuple[list[Array], Layout]:
    """The leaves that have a particle axis, as JAX arrays, and all the rest."""
    leaves, structure = jax.tree.flatten(particles)
    given = _for_each_leaf(axes, particles)
    size = _common_length(particles, given, _ADVICE_ON_AXES)
    pairs = list(zip(leaves, given, strict=True))
    leaf_axes = tuple(None if a is None else a % len(leaf.shape) for leaf, a in pairs)
    shared = [leaf for leaf, axis in pairs if axis is None]
    own = [leaf for leaf, axis in pairs if axis is not None]
    if is_on_host(own):
        # In the user's own pytree, so that a message can name the leaf.
        kept = [None if axis is None else leaf for leaf, axis in pairs]
        named = jax.tree.unflatten(structure, kept)
        own = jax.tree.leaves(on_device(named, "particles"))
    return own, Layout(structure, leaf_axes, shared, size)


def require_a_weight_each(
    particles: Particles, size: int | None, log_weights: Array, *, has_axes: bool = False
) -> None:
    """Refuses ``size`` particles with another number of weights. None suits any number."""
    if size not in (len(log_weights), None):
        other_way = ", or be given in axes" if has_axes else ""
        raise ValueError(
            f"There are {size} particles but {len(log_weights)} log_weights. The particle "
            f"axis must come first in every leaf{other_way}.{_if_a_list(particles)}"
        )


def _if_a_list(particles: Particles) -> str:
    """A remedy to end a message with, if the user may have passed a list of particles."""
    return f" {_ADVICE_ON_LISTS}" if isinstance(particles, list) else ""


def _warn_if_alike(items: list[Unchecked]) -> None:
    shapes = [jax.tree.map(np.shape, item) for item in items]
    if all(shape == shapes[0] for shape in shapes):
        warn(
            f"particles is a list of {len(items)} items of one shape, and is read as that "
            f"many parts of each particle. If so, pass a tuple. {_ADVICE_ON_LISTS}"
        )


def count_particles(particles: Particles) -> int | None:
    """The length of the leading axis that all leaves share, or None if there are none."""
    return _common_length(particles, _for_each_leaf(0, particles), _ADVICE)


_ADVICE_ON_LISTS = (
    "If each item of the list is one particle, stack them: "
    "jax.tree.map(lambda *x: jnp.stack(x), *particles)."
)
_ADVICE = "Keep shared values outside"
_ADVICE_ON_AXES = (
    "Give each leaf's particle axis in axes, with None for a leaf that all particles share"
)


def _for_each_leaf(axes: Axes, particles: Particles) -> list[int | None]:
    entries, prefix = jax.tree.flatten(axes, is_leaf=lambda entry: entry is None)
    try:
        subtrees = prefix.flatten_up_to(particles)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            "axes must be an int, or a prefix of the pytree of particles as in_axes is "
            f"for jax.vmap; got {axes!r} for {jax.tree.structure(particles)}."
        ) from None
    return [
        axis
        for axis, subtree in zip(map(_as_axis, entries), subtrees, strict=True)
        for _ in jax.tree.leaves(subtree)
    ]


def _as_axis(entry: Unchecked) -> int | None:
    if entry is None:
        return None
    if isinstance(entry, bool | jax.core.Tracer) or not hasattr(entry, "__index__"):
        raise TypeError(
            f"axes must hold Python ints and None, got {entry!r}. Under jax.jit, bind axes "
            "with functools.partial."
        )
    return operator.index(entry)


def _common_length(particles: Particles, axes: list[int | None], advice: str) -> int | None:
    shapes = [tuple(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(particles)]
    lengths = {
        at: shape[axis] if -len(shape) <= axis < len(shape) else None
        for at, (shape, axis) in enumerate(zip(shapes, axes, strict=True))
        if axis is not None
    }
    # One leaf of each length is enough to show the mistake.
    examples = {length: at for at, length in reversed(lengths.items())}
    if len(examples) <= 1 and None not in examples:
        size = next(iter(examples), None)
        if isinstance(particles, list) and len(particles) == size and size > 1:
            _warn_if_alike(particles)
        return size
    paths = [path for path, _ in jax.tree.leaves_with_path(particles)]
    found = ", ".join(
        f"axis {axes[at]} of particles{jax.tree_util.keystr(paths[at])} with shape "
        f"{shapes[at]}"
        for at in sorted(examples.values())[:8]
    )
    which = "particle" if any(axes) else "leading"
    raise ValueError(
        f"Every leaf of particles must be an array with the same {which} axis, one entry "
        f"for each particle; got {found}. {advice}, and pass an array in place of a list "
        f"of numbers.{_if_a_list(particles)}"
    )

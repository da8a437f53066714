"""Which units form a block, and moving values between units and blocks."""

import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxresample._checks.inputs import as_size, as_vector
from jaxresample._checks.require import is_traced
from jaxresample._checks.returns import shapes_of
from jaxresample._types import Numbers, Particles, Unchecked
from jaxresample._xla.control import indices
from jaxresample._xla.indexing import take

_RENUMBER = "Renumber them with np.unique(labels, return_inverse=True)[1]."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition:
    """U units in B blocks. The labels are data, so no program grows with B."""

    labels: Numbers  # the block of each unit
    sizes: Numbers  # the number of units in each block
    # The size of every block if they are equal runs of neighbours, which need no labels.
    run: int | None = field(metadata={"static": True})

    def sum(self, values: Array) -> Array:
        """The sum over each block: from (U,) to (B,), or from (N, U) to (B, N)."""
        if self.run is None:
            return jax.ops.segment_sum(values.T, self.labels, len(self.sizes))
        runs = values.reshape(*values.shape[:-1], -1, self.run)
        # On the CPU, jnp.sum over a short last axis is 3 to 9 times slower than slices.
        if self.run < 8:
            return functools.reduce(jnp.add, jnp.unstack(runs, axis=-1)).T
        return runs.sum(-1).T

    def spread(self, values: Array) -> Array:
        """From B rows of values to U, each a copy of its block's."""
        if self.run is None:
            return take(values, self.labels)
        return jnp.repeat(values, self.run, 0)

    def copy(self, leaf: Array, ancestors: Array) -> Array:
        """Gives each block of an (N, U, ...) array its own ancestors, which are (B, N)."""
        if self.run is None:
            return jax.vmap(take, (1, 0), 1)(leaf, self.spread(ancestors))
        num_blocks = len(ancestors)
        runs = leaf.reshape(ancestors.size, self.run, *leaf.shape[2:])
        index = num_blocks * ancestors.T + indices(num_blocks)[None]
        return take(runs, index).reshape(leaf.shape)


def as_partition(blocks: Unchecked, num_units: int) -> Partition:
    """The user's ``blocks``: a size, or a label for each unit."""
    if any(map(is_traced, jax.tree.leaves(blocks))):
        raise TypeError(
            "blocks sets the number of blocks, which is a shape, so it cannot be traced. "
            "Under jax.jit, bind it with functools.partial, and make labels with NumPy."
        )
    units = np.arange(num_units)
    if np.ndim(blocks) == 0:
        labels = units // as_size(blocks, "blocks", least=1)
    elif np.asarray(blocks).dtype.kind in "OSU":
        raise TypeError(f"blocks must hold integers, not names. {_RENUMBER}")
    else:
        labels = np.asarray(as_vector(np.asanyarray(blocks), "blocks", integer=True))
        _require_labels(labels, num_units)
    labels = labels.astype(np.int32)
    sizes = np.bincount(labels).astype(np.int32)
    in_runs = np.all(sizes == sizes[0]) and np.array_equal(labels, units // sizes[0])
    return Partition(labels, sizes, int(sizes[0]) if in_runs else None)


def count_units(particles: Particles) -> int:
    """The length of the axis after the particles' own, which all leaves must share."""
    lengths = {leaf.shape[1:2] for leaf in jax.tree.leaves(particles)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every leaf of a particle must have the same first axis of U units, so that a "
            f"population's are (N, U, ...); got shapes {shapes_of(particles)}. Give each "
            "unit a copy of what all share, or keep that outside the particles."
        )
    return lengths.pop()[0]


def _require_labels(labels: np.ndarray, num_units: int) -> None:
    if len(labels) != num_units:
        raise ValueError(
            f"There are {num_units} units but {len(labels)} labels in blocks. Give each "
            "unit the number of its block, or pass an int for runs of that many units."
        )
    used = np.unique(labels)
    gaps = np.setdiff1d(np.arange(len(used)), used)
    if len(gaps):
        raise ValueError(
            f"blocks must hold the labels 0 to B - 1 with no gaps, but its {len(used)} "
            f"labels go from {used[0]} to {used[-1]} and lack {gaps[0]}. {_RENUMBER}"
        )

"""Arrays split over the Explicit axes of a mesh, which JAX refuses to index or scan.

With Auto axes XLA inserts these same transfers itself.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, reshard

from jaxresample._types import Numbers, PyTree


def replicated(values: Numbers) -> Numbers:
    """The same values, whole on every device if their type says that they are split."""
    if not _is_split(values):
        return values
    return reshard(values, _sharding(values).update(spec=PartitionSpec()))


def whole_along(values: Array, axis: int) -> Array:
    """`replicated` along one axis. The others stay split as they are."""
    if axis in whole_axes(values):
        return values
    spec = [
        None if at == axis else x for at, x in enumerate(jax.typeof(values).sharding.spec)
    ]
    return reshard(values, _sharding(values).update(spec=PartitionSpec(*spec)))


def whole_axes(values: Array) -> list[int]:
    """The axes along which the type of the values does not split them."""
    return [at for at, names in enumerate(jax.typeof(values).sharding.spec) if not names]


def sharded_like(new: Array, old: Array) -> Array:
    """``new`` split as the type of ``old`` says, if they have the same shape."""
    alike = _is_split(old) and new.shape == old.shape
    return reshard(new, _sharding(old)) if alike else new


def zeros_along(values: Array) -> Array:
    """A zero for each entry of the first axis, split as that axis is."""
    if not _is_split(values):
        return jnp.zeros(len(values))
    sharding = jax.typeof(values).sharding
    return jnp.zeros(len(values), out_sharding=sharding.update(spec=sharding.spec[:1]))


def mesh_of(values: PyTree) -> AbstractContextManager[object]:
    """A context whose new arrays can be mixed with those of a pytree."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(values):
            if isinstance(leaf, Array) and is_explicit(leaf):
                return jax.sharding.use_abstract_mesh(jax.typeof(leaf).sharding.mesh)
    return nullcontext()


def is_explicit(value: Numbers) -> bool:
    """Whether the type of a value names a mesh with Explicit axes."""
    return bool(jax.typeof(value).sharding.mesh.explicit_axes)


def _is_split(values: Numbers) -> bool:
    return isinstance(values, Array) and any(jax.typeof(values).sharding.spec)


def _sharding(values: Array) -> NamedSharding:
    traced = isinstance(values, jax.core.Tracer)
    return cast(NamedSharding, (jax.typeof(values) if traced else values).sharding)

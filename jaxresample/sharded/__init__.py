"""Resampling a population that is spread over devices, inside ``jax.shard_map``.

Each of P devices holds n consecutive particles of the N = P n, in the order of
``jax.lax.axis_index``. Indices are global, from 0 to N - 1. To run a whole filter this
way, pass a mesh to `particle_filter`.
"""

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import count_particles
from jaxresample._ancestry.copying import Particles
from jaxresample._checks.inputs import (
    as_key,
    as_log_weights,
    as_size,
    as_vector,
    in_range,
    require_usable,
)
from jaxresample._schemes.strata import Rule, independent_offsets, shared_offset
from jaxresample._types import Key
from jaxresample.sharded._exchange import exchange
from jaxresample.sharded._ring import AxisName
from jaxresample.sharded._strata import local_ancestors

__all__ = ["gather", "stratified", "systematic"]


def systematic(key: Key, log_weights: ArrayLike, *, axis_name: AxisName) -> Array:
    """Does systematic resampling of weights that are spread over devices.

    The result is identical to this device's part of ``jaxresample.systematic`` on all
    the weights, for the same key and any number of devices. Memory is O(n + P).

    Args:
        key: A PRNG key. If the devices' keys differ, the first device's is used.
        log_weights: This device's n log-weights, on a scale that all devices share.
        axis_name: The mesh axis that the particles are split over, or a tuple of
            axes in the mesh's order.

    Returns:
        The global ancestors of this device's n slots, sorted, as int32.

    Example:
        >>> from jax.sharding import Mesh, PartitionSpec as P
        >>> @jax.shard_map(mesh=Mesh(jax.devices()[:2], "i"), in_specs=P("i"),
        ...                out_specs=P("i"))
        ... def draw(log_weights):
        ...     return jaxresample.sharded.systematic(key, log_weights, axis_name="i")
        >>> draw(jnp.log(jnp.array([0.0, 0.0, 1.0, 1.0]))).tolist()
        [2, 2, 3, 3]
    """
    return _draw(key, log_weights, shared_offset, axis_name)


def stratified(key: Key, log_weights: ArrayLike, *, axis_name: AxisName) -> Array:
    """Does stratified resampling of weights that are spread over devices.

    The result is identical to this device's part of ``jaxresample.stratified`` on all
    the weights, for the same key and any number of devices. Memory is O(n + P).

    Args:
        key: As for `systematic`.
        log_weights: As for `systematic`.
        axis_name: As for `systematic`.

    Returns:
        The global ancestors of this device's n slots, sorted, as int32.

    Example:
        >>> from jax.sharding import Mesh, PartitionSpec as P
        >>> @jax.shard_map(mesh=Mesh(jax.devices()[:2], "i"), in_specs=P("i"),
        ...                out_specs=P("i"))
        ... def draw(log_weights):
        ...     return jaxresample.sharded.stratified(key, log_weights, axis_name="i")
        >>> draw(jnp.log(jnp.array([1.0, 0.0, 0.0, 1.0]))).tolist()
        [0, 0, 3, 3]
    """
    return _draw(key, log_weights, independent_offsets, axis_name)


def gather(particles: Particles, ancestors: ArrayLike, *, axis_name: AxisName) -> Particles:
    """Copies each slot's ancestor from whichever device holds it.

    Scratch memory stays under four shards, whatever the ancestors and the number of
    devices. Particles travel in blocks, no farther than they are wanted, so sorted
    ancestors are the cheapest. It is differentiable in forward and reverse mode.

    Args:
        particles: This device's part of a pytree: all leaves have a leading axis of
            length n.
        ancestors: The global indices of the m particles that this device wants, in
            any order.
        axis_name: As for `systematic`.

    Returns:
        The same pytree with a leading axis of length m.

    Example:
        >>> from jax.sharding import Mesh, PartitionSpec as P
        >>> @jax.shard_map(mesh=Mesh(jax.devices()[:2], "i"), in_specs=P("i"),
        ...                out_specs=P("i"))
        ... def copy(x, ancestors):
        ...     return jaxresample.sharded.gather(x, ancestors, axis_name="i")
        >>> copy(jnp.array([10, 20, 30, 40]), jnp.array([3, 3, 0, 2])).tolist()
        [40, 40, 10, 30]
    """
    axis_name = _as_axes(axis_name)
    size = count_particles(particles)
    if size is None:
        return particles
    total = _count_all(size, axis_name)
    index = as_vector(ancestors, "ancestors", integer=True)
    start = lax.axis_index(axis_name) * len(index)
    return exchange(particles, in_range(index, "ancestors", total, start), axis_name)


def _draw(key: Key, log_weights: ArrayLike, rule: Rule, axis_name: AxisName) -> Array:
    axis_name, key = _as_axes(axis_name), as_key(key)
    log_weights, _ = as_log_weights(log_weights, axis_name)
    _count_all(len(log_weights), axis_name)
    require_usable(log_weights, axis_name)
    return local_ancestors(key, log_weights, rule, axis_name)


def _count_all(size: int, axis_name: AxisName) -> int:
    total = size * lax.axis_size(axis_name)
    return as_size(total, "The number of particles on all devices", least=1)


def _as_axes(axis_name: AxisName) -> tuple[AxisName, ...]:
    mesh = jax.sharding.get_abstract_mesh()
    mapped = tuple(name for name in mesh.axis_names if name in mesh.manual_axes)
    names = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)
    if not mapped:
        raise ValueError(
            f"axis_name={axis_name!r} is not bound: jaxresample.sharded works only inside "
            "jax.shard_map. On whole arrays use the plain function of the same name."
        )
    # ppermute numbers the devices in the mesh's order, whatever order it is given.
    if not names or names != tuple(name for name in mapped if name in names):
        raise ValueError(
            f"axis_name must be one of the axes {mapped} of the enclosing jax.shard_map, "
            f"or several in that order; got {axis_name!r}."
        )
    return names

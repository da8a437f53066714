"""A filter's particles spread over the devices of a mesh.

The filter's code sees whole arrays, and XLA partitions it: the model, the sums behind
the ESS, and the user's ``summary`` and ``move``. Only drawing and copying, for which
XLA would put everything on every device, are written out with ``shard_map``.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)

from jaxresample import sharded
from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._checks.inputs import require_usable
from jaxresample._schemes import strata
from jaxresample._schemes.types import Scheme, Weighted
from jaxresample._smc.placement import Placement
from jaxresample._xla.explicit import is_explicit
from jaxresample.sharded._exchange import add_up, fetch
from jaxresample.sharded._opaque import linear, unchecked
from jaxresample.sharded._strata import local_ancestors

T = TypeVar("T")

_RULES = (
    (strata.systematic, strata.shared_offset),
    (strata.stratified, strata.independent_offsets),
)


def place_on(mesh: Mesh | None, num_particles: int, in_place: bool) -> Placement:
    """Where a filter's particles live."""
    if mesh is None:
        return Placement()
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh of devices or None, got {mesh!r}. Make one "
            'with jax.make_mesh((jax.device_count(),), ("particles",)).'
        )
    if len(set(mesh.axis_types)) > 1:
        raise ValueError(
            f"The axes of mesh must be all Auto or all Explicit, got {mesh.axis_types}. "
            "Pass jax.sharding.Mesh(mesh.devices, mesh.axis_names)."
        )
    if num_particles % mesh.size:
        raise ValueError(
            f"num_particles must be a multiple of the mesh's {mesh.size} devices, got "
            f"{num_particles}. Use {num_particles + -num_particles % mesh.size}."
        )
    if in_place:
        raise ValueError(
            "in_place=True cannot be sharded, as permuting needs all the ancestors on one "
            "device. Pass in_place=False, or no mesh."
        )
    return Spread(mesh, num_particles)


class Spread(Placement):
    """Particles split evenly over all the axes of a mesh.

    Inside the filter all axes are Auto, since Explicit ones would have the user's
    functions annotate their own indexing. Results have the types of the user's mesh.
    """

    def __init__(self, mesh: Mesh, num_particles: int) -> None:
        self.mesh, self.axes, self.num_particles = mesh, mesh.axis_names, num_particles
        self.auto = Mesh(mesh.devices, self.axes, (AxisType.Auto,) * len(self.axes))

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def with_auto_axes(*args: Any, **kwargs: Any) -> Any:
            with use_abstract_mesh(self.auto.abstract_mesh):
                args, kwargs = self._to_auto((args, kwargs))
                results = function(*args, **kwargs)
            return jax.tree.map(
                lambda x: self._from_auto(x, x.shape[:1] == (self.num_particles,)), results
            )

        return jax.jit(with_auto_axes)

    def call(
        self, function: Callable[..., T], *args: Any, split: Collection[int] = ()
    ) -> T:
        if not (self.mesh.explicit_axes and _closes_over_explicit(function, args)):
            return function(*args)
        # JAX will not mix the two kinds of array, and a closure cannot be converted.
        with use_abstract_mesh(self.mesh.abstract_mesh):
            results = function(
                *(self._from_auto(x, i in split) for i, x in enumerate(args))
            )
        return self._to_auto(results)

    def place(self, values: Any) -> Any:
        sharding = NamedSharding(self.auto, PartitionSpec(self.axes))
        return lax.with_sharding_constraint(values, sharding)

    def draw(
        self, scheme: Scheme, key: Array, log_weights: Array, num_samples: int
    ) -> Array | Weighted:
        named = getattr(scheme, "func", scheme)
        if named is sharded.systematic or named is sharded.stratified:
            raise TypeError(
                f"sharded.{named.__name__} is for use inside jax.shard_map. Pass "
                f"jaxresample.{named.__name__} as the scheme: the filter shards it."
            )
        rule = next((rule for plain, rule in _RULES if scheme is plain), None)
        if rule is not None:
            require_usable(log_weights)
            draw = functools.partial(local_ancestors, rule=rule)
            problem = key, lax.stop_gradient(log_weights)
            return unchecked(lambda: self._on_shards(draw, PartitionSpec())(*problem))
        drawn = self.call(
            lambda *problem: scheme(*problem, num_samples),
            key,
            self._replicate(log_weights),
        )
        return self._replicate(drawn)

    def look_up(self, values: Array, ancestors: Array) -> Array:
        size = self.num_particles // self.mesh.size

        def forward(values: Array) -> Array:
            return self._on_shards(fetch)(values, ancestors)

        def transpose(copies: Array) -> Array:
            return self._on_shards(functools.partial(add_up, size=size))(copies, ancestors)

        if jnp.issubdtype(values.dtype, jnp.inexact):
            return linear(forward, transpose, values, len(values))
        return unchecked(lambda: forward(values))

    def copy(self, particles: Any, ancestors: Array, in_place: bool) -> Any:
        index = as_ancestors(ancestors, self.num_particles)
        return jax.tree.map(lambda leaf: self.look_up(leaf, index), particles)

    def _on_shards(
        self, function: Callable[..., Array], first: PartitionSpec | None = None
    ) -> Callable[[Array, Array], Array]:
        """Maps a function of two arrays, both split unless ``first`` says otherwise."""
        split = PartitionSpec(self.axes)
        return jax.shard_map(
            functools.partial(function, axis_name=self.axes),
            mesh=self.auto,
            in_specs=(split if first is None else first, split),
            out_specs=split,
        )

    def _replicate(self, values: T) -> T:
        return lax.with_sharding_constraint(
            values, NamedSharding(self.auto, PartitionSpec())
        )

    def _to_auto(self, values: T) -> T:
        anywhere = NamedSharding(self.auto, PartitionSpec())
        return jax.tree.map(
            lambda x: jax.sharding.reshard(x, anywhere) if is_explicit(x) else x, values
        )

    def _from_auto(self, values: T, split: bool) -> T:
        if not self.mesh.explicit_axes:
            return values
        spec = PartitionSpec(self.axes) if split else PartitionSpec()
        return jax.sharding.reshard(values, NamedSharding(self.mesh, spec))


def _closes_over_explicit(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Whether a function uses an array that is typed by a mesh with Explicit axes."""

    def off_mesh(value: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(value)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    with use_abstract_mesh(AbstractMesh((), ())):
        # The lambda is new each time, which keeps stale closures out of JAX's cache.
        traced = jax.make_jaxpr(lambda *args: function(*args))(
            *jax.tree.map(off_mesh, args)
        )
    return any(map(is_explicit, traced.consts))

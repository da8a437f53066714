"""A filter's particles spread over the devices of a mesh.

The filter's code sees whole arrays, and XLA partitions it: the model, the sums behind
the ESS, and the user's ``summary`` and ``move``. Only drawing and copying, for which
XLA would put everything on every device, are written out with ``shard_map``.
"""

import functools
from collections.abc import Callable, Collection
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, P, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, use_abstract_mesh

from jaxresample import sharded
from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._checks.inputs import require_usable
from jaxresample._checks.require import is_traced
from jaxresample._schemes import strata
from jaxresample._schemes.types import Scheme
from jaxresample._types import Key, Particles, PyTree
from jaxresample._xla.explicit import is_explicit
from jaxresample._xla.jaxprs import trace
from jaxresample.sharded._exchange import add_up, fetch
from jaxresample.sharded._opaque import linear, unchecked
from jaxresample.sharded._strata import local_ancestors

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., PyTree])

_RULES = (
    (strata.systematic, strata.shared_offset),
    (strata.stratified, strata.independent_offsets),
)


def _require_mesh(mesh: Mesh, num_particles: int) -> None:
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


class MeshLayout:
    """Particles split evenly over all the axes of a mesh.

    Inside the filter all axes are Auto, since Explicit ones would have the user's
    functions annotate their own indexing. Results have the types of the user's mesh.
    """

    def __init__(self, mesh: Mesh, size: int) -> None:
        _require_mesh(mesh, size)
        self.mesh, self.names, self.size = mesh, mesh.axis_names, size
        self.auto = Mesh(mesh.devices, self.names, (AxisType.Auto,) * len(self.names))

    def under_mesh(self, function: Function) -> Function:
        @functools.wraps(function)
        def wrapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
            with use_abstract_mesh(self.auto.abstract_mesh):
                args, kwargs = self._to_auto((args, kwargs))
                results = function(*args, **kwargs)
            return self._from_auto(results, split=True)

        return cast(Function, wrapped)

    def to_mesh(self, state: PyTree) -> PyTree:
        def moved(leaf: PyTree) -> PyTree:
            if is_traced(leaf) or not isinstance(leaf, Array):
                return leaf
            if leaf.sharding.device_set == set(self.mesh.devices.flat):
                return leaf
            spec = P(self.names) if leaf.shape[:1] == (self.size,) else P()
            return jax.device_put(leaf, NamedSharding(self.mesh, spec))

        return jax.tree.map(moved, state)

    def with_auto_axes(self, function: Function, split: Collection[int] = ()) -> Function:
        def wrapped(*args: PyTree) -> PyTree:
            if not _closes_over_explicit(function, args):
                return function(*args)
            # JAX will not mix the two kinds of array, and a closure cannot be converted.
            with use_abstract_mesh(self.mesh.abstract_mesh):
                given = (self._from_auto(x, i in split) for i, x in enumerate(args))
                results = function(*given)
            return self._to_auto(results)

        return cast(Function, wrapped) if self.mesh.explicit_axes else function

    def shard(self, values: PyTree) -> PyTree:
        return lax.with_sharding_constraint(values, NamedSharding(self.auto, P(self.names)))

    def draw(self, scheme: Scheme, key: Key, log_weights: Array, count: int) -> PyTree:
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
            return unchecked(lambda: self._on_shards(draw, P())(*problem))
        whole = self.with_auto_axes(lambda key, weights: scheme(key, weights, count))
        return self._replicate(whole(key, self._replicate(log_weights)))

    def look_up(self, values: Array, ancestors: Array) -> Array:
        size = self.size // self.mesh.size

        def forward(values: Array) -> Array:
            return self._on_shards(fetch)(values, ancestors)

        def transpose(copies: Array) -> Array:
            return self._on_shards(functools.partial(add_up, size=size))(copies, ancestors)

        if jnp.issubdtype(values.dtype, jnp.inexact):
            return linear(forward, transpose, values, len(values))
        return unchecked(lambda: forward(values))

    def copy(self, particles: Particles, ancestors: Array) -> Particles:
        index = as_ancestors(ancestors, self.size)
        return jax.tree.map(lambda leaf: self.look_up(leaf, index), particles)

    def _on_shards(
        self, function: Callable[..., Array], first: P | None = None
    ) -> Callable[..., Array]:
        """Maps a function of two arrays, both split unless ``first`` says otherwise."""
        split = P(self.names)
        specs = split if first is None else first, split
        local = functools.partial(function, axis_name=self.names)
        return jax.shard_map(local, mesh=self.auto, in_specs=specs, out_specs=split)

    def _replicate(self, values: T) -> T:
        return lax.with_sharding_constraint(values, NamedSharding(self.auto, P()))

    def _to_auto(self, values: T) -> T:
        anywhere = NamedSharding(self.auto, P())
        return jax.tree.map(
            lambda x: jax.sharding.reshard(x, anywhere) if is_explicit(x) else x, values
        )

    def _from_auto(self, values: T, split: bool) -> T:
        """Gives values the mesh's own types. ``split`` leaves of length N stay split."""

        def convert(leaf: Array) -> Array:
            spec = P(self.names) if split and jnp.shape(leaf)[:1] == (self.size,) else P()
            return jax.sharding.reshard(leaf, NamedSharding(self.mesh, spec))

        return jax.tree.map(convert, values) if self.mesh.explicit_axes else values


def _closes_over_explicit(
    function: Callable[..., PyTree], args: tuple[PyTree, ...]
) -> bool:
    """Whether a function uses an array that is typed by a mesh with Explicit axes."""

    def off_mesh(value: PyTree) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(value)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    with use_abstract_mesh(AbstractMesh((), ())):
        shapes = jax.tree.map(off_mesh, args)
        traced = trace(function, *shapes)
    return any(map(is_explicit, traced.constants))

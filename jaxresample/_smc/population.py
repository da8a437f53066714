"""How a population is held: plain, in place or on a mesh. The step need not know which."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxresample._ancestry.copying import copy_leaves
from jaxresample._ancestry.permutation import permute
from jaxresample._ancestry.survivors import particles_at
from jaxresample._schemes.types import Scheme, Weighted
from jaxresample._types import Key, Particles, PyTree
from jaxresample._xla.control import indices, only_if
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.blocks import at_even_length, overwrite
from jaxresample.sharded._mesh import MeshLayout

Function = TypeVar("Function", bound=Callable[..., PyTree])
Drawn = TypeVar("Drawn", Array, Weighted)


class Update(Protocol):
    """Maps some particles to new ones and a number for each.

    ``labels`` is a pytree of further values, with an entry for each of those particles.
    """

    def __call__(self, labels: PyTree, old: Particles, /) -> tuple[Particles, Array]: ...


class Population:
    """Particles on one device, in new arrays at each step."""

    overwrites = False

    def __init__(self, size: int, axes: tuple[int, ...] | None = None) -> None:
        """``axes`` has the particle axis of each leaf, if that is not always the first."""
        self.size, self.axes = size, axes

    def under_mesh(self, function: Function) -> Function:
        """Wraps a function of the filter, so that it runs under the mesh."""
        return function

    def to_mesh(self, state: PyTree) -> PyTree:
        """Moves a state that was made on other devices onto the mesh."""
        return state

    def with_auto_axes(self, function: Function, split: Collection[int] = ()) -> Function:
        """Wraps a function of the user's, so that it can be called `under_mesh`.

        ``split`` lists the positions of the arguments that have a particle axis.
        """
        return function

    def shard(self, values: PyTree) -> PyTree:
        """Splits the first axis of every leaf over the mesh."""
        return values

    def slots(self) -> Array:
        """0, ..., N - 1."""
        return self.shard(indices(self.size))

    def draw(self, scheme: Scheme, key: Key, log_weights: Array, count: int) -> PyTree:
        """Runs a scheme."""
        return scheme(key, log_weights, count)

    def arrange(self, drawn: Drawn) -> Drawn:
        """Puts a scheme's draws in the order that suits `resample_if`."""
        return drawn

    def look_up(self, values: Array, ancestors: Array) -> Array:
        """``values[ancestors]``, for ancestors known to be in range."""
        return take(values, ancestors)

    def copy(self, particles: Particles, ancestors: Array) -> Particles:
        """Gives each slot its ancestor's particle."""
        leaves, structure = jax.tree.flatten(particles)
        axes = self.axes or (0,) * len(leaves)
        copies = copy_leaves(leaves, ancestors, axes, self.overwrites)
        return jax.tree.unflatten(structure, copies)

    def resample_if(
        self,
        due: Array | bool,
        draw: Callable[[], Weighted],
        particles: Particles,
        kept: Weighted,
    ) -> tuple[Particles, Weighted]:
        """The copied particles and ``draw()`` if it is due, or else these and ``kept``."""

        def resampled() -> tuple[Particles, Weighted]:
            drawn = draw()
            return self.copy(particles, drawn.ancestors), drawn

        return only_if(due, resampled, (particles, kept))

    def create(self, init: Callable[[Array], Particles]) -> Particles:
        """``init(slots)``, which may be run on a part of the slots at a time."""
        return init(self.slots())

    def map(
        self, update: Update, labels: PyTree, particles: Particles, splittable: bool
    ) -> tuple[Particles, Array]:
        """``update(labels, particles)``, which if ``splittable`` may be run in parts."""
        run = partial(self._in_parts, update) if splittable else update
        return self.shard(run(*self.shard((labels, particles))))

    def _in_parts(
        self, update: Update, labels: PyTree, particles: Particles
    ) -> tuple[Particles, Array]:
        both = labels, particles
        return at_even_length(lambda _, both: update(*both), self.slots(), both)


class InPlace(Population):
    """Particles overwritten a block at a time, so that no second population is held."""

    overwrites = True

    def arrange(self, drawn: Drawn) -> Drawn:
        if not isinstance(drawn, Weighted):
            return permute(drawn)
        ancestors, order = permute(drawn.ancestors, return_order=True)
        return Weighted(ancestors, take(drawn.log_weights, order))

    def resample_if(
        self,
        due: Array | bool,
        draw: Callable[[], Weighted],
        particles: Particles,
        kept: Weighted,
    ) -> tuple[Particles, Weighted]:
        # A copy inside the cond would hold a second population. Unmoved particles are free.
        drawn = only_if(due, draw, kept)
        return self.copy(particles, drawn.ancestors), drawn

    def create(self, init: Callable[[Array], Particles]) -> Particles:
        blank = jax.tree.map(
            lambda leaf: jnp.zeros_like(leaf, shape=(self.size, *leaf.shape[1:])),
            init(indices(1)),
        )
        return overwrite(lambda slots, _: init(slots), blank)

    def _in_parts(
        self, update: Update, labels: PyTree, particles: Particles
    ) -> tuple[Particles, Array]:
        def block(slots: Array, old: tuple[Particles, Array]) -> tuple[Particles, Array]:
            old_particles, _ = old
            return update(particles_at(labels, slots), old_particles)

        return overwrite(block, (particles, jnp.zeros(self.size)))


class OnMesh(MeshLayout, Population):
    """Particles split over devices."""

    def _in_parts(
        self, update: Update, labels: PyTree, particles: Particles
    ) -> tuple[Particles, Array]:
        return update(labels, particles)


def population_for(
    size: int, in_place: bool, mesh: Mesh | None = None, axes: tuple[int, ...] | None = None
) -> Population:
    """The way to hold a population that the user's options ask for."""
    if mesh is None:
        return InPlace(size, axes) if in_place else Population(size, axes)
    if in_place:
        raise ValueError(
            "in_place=True cannot be sharded, as permuting needs all the ancestors on one "
            "device. Pass in_place=False, or no mesh."
        )
    return OnMesh(mesh, size)

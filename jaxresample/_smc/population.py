"""How a population is held: plain, in place or on a mesh. The step need not know which."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxresample._ancestry.copying import copy_in_place, gather
from jaxresample._ancestry.permutation import permute
from jaxresample._schemes.types import Scheme, Weighted
from jaxresample._smc.model import Model, advance, initial_particles
from jaxresample._smc.survivors import differentiated_as, reweighted, stand_ins
from jaxresample._xla.blocks import at_even_length, overwrite
from jaxresample._xla.control import indices, only_if, setting
from jaxresample._xla.indexing import take
from jaxresample.sharded._mesh import Spread

Draw = Callable[[], Weighted]


class Population:
    """Particles on one device, in new arrays at each step."""

    def __init__(self, size: int) -> None:
        self.size = size

    def enclose(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps the filter's ``init`` or ``step``."""
        return function

    def admit(self, state: Any) -> Any:
        """Brings a state that may have been made on other devices within reach."""
        return state

    def adopt(self, function: Any, split: Collection[int] = ()) -> Any:
        """Wraps code that holds the user's. Arguments ``split`` have a particle axis."""
        return function

    def place(self, values: Any) -> Any:
        """Puts a pytree with a leading particle axis where the particles live."""
        return values

    def draw(self, scheme: Scheme, key: Array, log_weights: Array, count: int) -> Any:
        """Runs a scheme."""
        return scheme(key, log_weights, count)

    def arrange(self, drawn: Any) -> Any:
        """Puts a scheme's draws in the slots that suit `renew`."""
        return drawn

    def look_up(self, values: Array, ancestors: Array) -> Array:
        """``values[ancestors]``, for ancestors known to be in range."""
        return take(values, ancestors)

    def copy(self, particles: Any, ancestors: Array) -> Any:
        """Gives each slot its ancestor's particle."""
        return gather(particles, ancestors)

    def renew(self, due: Any, draw: Draw, particles: Any, kept: Weighted) -> Any:
        """The copies of a draw and the draw itself if one is due, or else what is kept."""

        def copied(drawn: Weighted) -> tuple[Any, Weighted]:
            return self.copy(particles, drawn.ancestors), drawn

        return only_if(due, lambda: copied(draw()), (particles, kept))

    def initial(self, model: Model, key: Array) -> Any:
        """One draw of ``model.init`` for each slot."""
        draw = self.adopt(lambda key, slots: initial_particles(model, key, slots), [1])
        return self.place(draw(key, self.place(indices(self.size))))

    def map(self, function: Any, slots: Array, particles: Any) -> Any:
        """Runs ``function(slots, particles)``, which gives particles and a vector."""
        return at_even_length(function, slots, particles)

    def advance(
        self, model: Model, key: Array, previous: Any, log_weights: Array, *row: Any
    ) -> tuple[Any, Array]:
        """Propagates all particles, and adds the row's log-weights to their own."""

        def run(key: Array, slots: Array, previous: Any, *row: Any) -> Any:
            return self.map(lambda i, x: advance(model, key, x, i, *row), slots, previous)

        traced = self.adopt(jax.jit(run, inline=True), [1, 2])
        given = self.place((indices(self.size), previous))
        new = self.place(traced(key, *given, *row))
        # Derivatives come from a twin of this step in which live particles stand in for
        # all that end up dead. A twin would repeat a model's callbacks.
        if not (
            setting("disable_jit") or jax.make_jaxpr(traced)(key, *given, *row).effects
        ):
            twins = stand_ins(given, reweighted(log_weights, new[1]))
            new = differentiated_as(self.place(traced(key, *self.place(twins), *row)), new)
        return new[0], self.place(reweighted(log_weights, new[1]))


class InPlace(Population):
    """Particles overwritten a block at a time, so that no second population is held."""

    def arrange(self, drawn: Any) -> Any:
        if not isinstance(drawn, Weighted):
            return permute(drawn)
        # Sorting both ancestries pairs each slot with one draw of the same parent.
        ancestors, new = permute(drawn.ancestors), drawn.log_weights
        by_parent = new[jnp.argsort(drawn.ancestors)]
        return Weighted(ancestors, new.at[jnp.argsort(ancestors)].set(by_parent))

    def renew(self, due: Any, draw: Draw, particles: Any, kept: Weighted) -> Any:
        # An identity costs nothing to copy, whereas a cond would hold a second population.
        drawn = only_if(due, draw, kept)
        return copy_in_place(particles, drawn.ancestors), drawn

    def initial(self, model: Model, key: Array) -> Any:
        blank = jax.tree.map(
            lambda leaf: jnp.zeros_like(leaf, shape=(self.size, *leaf.shape[1:])),
            initial_particles(model, key, indices(1)),
        )
        return overwrite(lambda slots, _: initial_particles(model, key, slots), blank)

    def map(self, function: Any, slots: Array, particles: Any) -> Any:
        def update(here: Array, old: Any) -> Any:
            return function(take(slots, here), old[0])

        return overwrite(update, (particles, jnp.zeros(self.size)))


class OnMesh(Spread, Population):
    """Particles split over devices."""

    def map(self, function: Any, slots: Array, particles: Any) -> Any:
        return function(slots, particles)


def hold(size: int, in_place: bool, mesh: Mesh | None = None) -> Population:
    """The way to hold a population that the user's options ask for."""
    if mesh is None:
        return InPlace(size) if in_place else Population(size)
    if in_place:
        raise ValueError(
            "in_place=True cannot be sharded, as permuting needs all the ancestors on one "
            "device. Pass in_place=False, or no mesh."
        )
    return OnMesh(mesh, size)

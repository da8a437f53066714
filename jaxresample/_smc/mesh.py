"""A filter's particles spread over the devices of a mesh."""

from jax.sharding import Mesh

from jaxresample._smc.placement import Placement


def place_on(mesh: Mesh | None, num_particles: int, in_place: bool) -> Placement:
    """Where a filter's particles live."""
    if mesh is not None:
        raise NotImplementedError("A filter cannot run on a mesh yet.")
    return Placement()

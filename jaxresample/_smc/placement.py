"""The three operations of a filter that depend on where its particles live."""

from typing import Any

from jax import Array

from jaxresample._ancestry.copying import copy_in_place, gather
from jaxresample._schemes.types import Scheme, Weighted


class Placement:
    """Particles on one device. A subclass spreads them over a mesh."""

    def place(self, values: Any) -> Any:
        """Puts a pytree with a leading particle axis where the particles live."""
        return values

    def draw(
        self, scheme: Scheme, key: Array, log_weights: Array, num_samples: int
    ) -> Array | Weighted:
        """Runs a scheme."""
        return scheme(key, log_weights, num_samples)

    def copy(self, particles: Any, ancestors: Array, in_place: bool) -> Any:
        """Gives each slot its ancestor's particle."""
        return (copy_in_place if in_place else gather)(particles, ancestors)

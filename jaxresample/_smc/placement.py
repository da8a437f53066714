"""The operations of a filter that depend on where its particles live."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
from jax import Array

from jaxresample._ancestry.copying import copy_in_place, gather
from jaxresample._schemes.types import Scheme, Weighted
from jaxresample._xla.indexing import take

T = TypeVar("T")


class Placement:
    """Particles on one device. A subclass spreads them over a mesh."""

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compiles the filter's ``init`` or ``step``."""
        return jax.jit(function)

    def call(
        self, function: Callable[..., T], *args: Any, split: Collection[int] = ()
    ) -> T:
        """Calls code that holds the user's. Arguments ``split`` have a particle axis."""
        return function(*args)

    def place(self, values: Any) -> Any:
        """Puts a pytree with a leading particle axis where the particles live."""
        return values

    def draw(
        self, scheme: Scheme, key: Array, log_weights: Array, num_samples: int
    ) -> Array | Weighted:
        """Runs a scheme."""
        return scheme(key, log_weights, num_samples)

    def look_up(self, values: Array, ancestors: Array) -> Array:
        """``values[ancestors]``, for ancestors known to be in range."""
        return take(values, ancestors)

    def copy(self, particles: Any, ancestors: Array, in_place: bool) -> Any:
        """Gives each slot its ancestor's particle."""
        return (copy_in_place if in_place else gather)(particles, ancestors)

"""One step back in time: for each of M paths, a draw of the particle that came before.

Particle ``i`` precedes the state ``x`` with probability proportional to
``w[i] * exp(log_transition(particles[i], x, data_t))``. Each backward method is a `Draw`
from that law, and this file holds what they share.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxresample._numerics.fixed_point import cumulative_weights, multiply_high
from jaxresample._numerics.search import search
from jaxresample._random.bits import Seed, log_uniform, random_bits
from jaxresample._types import Particle, Particles
from jaxresample._xla.control import indices, kernel, padded
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import add_at
from jaxresample._xla.scans import prefix_sum

_GOLDEN = 0x9E3779B97F4A7C15


class Crossing(NamedTuple):
    """What is known when the paths step back to a population."""

    particles: Particles
    log_weights: Array  # `shifted`
    states: Particles  # of the M paths, one row later
    parents: Array  # the ancestors that the filter gave those states
    log_transition: Callable[[Particle, Particle], Array]
    bound: Array | None  # on log_transition, if the method needs one


class Diagnostics(NamedTuple):
    """What tells whether ``log_transition`` gave trouble in a step."""

    max_log_density: Array  # from any live particle that was tried, with NaN as +inf
    stranded: Array  # whether no particle could precede some path

    def merge(self, other: "Diagnostics") -> "Diagnostics":
        """The diagnostics of two parts of a step together."""
        highest = jnp.maximum(self.max_log_density, other.max_log_density)
        return Diagnostics(highest, self.stranded | other.stranded)


class Drawn(NamedTuple):
    """The result of a step."""

    chosen: Array  # the index of the particle that precedes each path
    diagnostics: Diagnostics


class Draw(Protocol):
    def __call__(self, seed: Seed, crossing: Crossing, /) -> Drawn: ...


def follow_parents(seed: Seed, crossing: Crossing) -> Drawn:
    """Keeps the filter's own ancestors, which needs no density."""
    return Drawn(
        crossing.parents, Diagnostics(jnp.array(-jnp.inf, float), jnp.array(False))
    )


def cleaned(density: Array) -> tuple[Array, Array]:
    """Log-densities with NaN as -inf and +inf as finite, and their ``max_log_density``."""
    bad = jnp.isnan(density)
    clean = jnp.where(bad, -jnp.inf, jnp.minimum(density, jnp.finfo(density.dtype).max))
    return clean, jnp.max(jnp.where(bad, jnp.inf, density))


def queue_of(waiting: Array) -> tuple[Array, Array]:
    """The indices of the true flags, followed by zeros, and their number."""
    flags = waiting.astype(jnp.int32)
    rank = prefix_sum(flags)
    queue = add_at(jnp.zeros_like(flags), rank - flags, indices(len(flags)) * flags)
    return queue, rank[-1]


@kernel("count")
def propose(
    seed: Seed, trip: Array | int, log_weights: Array, count: int
) -> tuple[Array, Array]:
    """Independent draws from the weights, each with the log of a uniform."""
    cumulative = cumulative_weights(log_weights)
    bits = random_bits(seed, indices(padded(count)), trip)
    proposals = search(cumulative, multiply_high(bits, cumulative[-1]))
    # The L values of the bits that give one particle are consecutive, so their multiples
    # by the golden ratio are uniform to within about log(L) / L. That saves a second draw.
    return proposals[:count], stored(log_uniform(bits * jnp.uint64(_GOLDEN)))[:count]

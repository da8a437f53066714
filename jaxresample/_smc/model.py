"""The two forms in which a user writes a model."""

from typing import NamedTuple, Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxresample._types import Key, Particle, Particles, Row
from jaxresample._xla.records import record


class Init(Protocol):
    def __call__(self, key: Key, /) -> Particle: ...


class Propagate(Protocol):
    def __call__(self, key: Key, previous: Particle, data_t: Row, /) -> Particle: ...


class LogDensity(Protocol):
    """A scalar for one step of one particle, from ``previous`` to ``x``."""

    def __call__(self, previous: Particle, x: Particle, data_t: Row, /) -> ArrayLike: ...


class BatchedInit(Protocol):
    def __call__(self, key: Key, num_particles: int, /) -> Particles: ...


class BatchedPropagate(Protocol):
    def __call__(self, key: Key, previous: Particles, data_t: Row, /) -> Particles: ...


class BatchedLogWeight(Protocol):
    def __call__(self, previous: Particles, particles: Particles, data_t: Row, /) -> Array:
        """One log-weight for each particle."""


class Model(NamedTuple):
    """A Feynman-Kac model, as three functions of one particle.

    A particle is any pytree of arrays, and ``data_t`` is one row of the data.

    Attributes:
        init: ``init(key)`` draws the state before the first row. It is not weighted.
        propagate: ``propagate(key, previous, data_t)`` draws the next state.
        log_weight: ``log_weight(previous, x, data_t)`` gives a scalar: the
            log-likelihood for a bootstrap filter, plus the log of the transition
            density over the proposal density for a guided one.
    """

    init: Init
    propagate: Propagate
    log_weight: LogDensity


@record
class BatchedModel:
    """A `Model` whose three functions work on the whole population at once.

    Every leaf of the particles has the particle axis first, and each function gets one
    ordinary JAX key. The filter never puts these functions under ``vmap``.

    Attributes:
        init: ``init(key, num_particles)`` draws the population before the first row.
        propagate: ``propagate(key, previous, data_t)`` draws the next population.
        log_weight: ``log_weight(previous, particles, data_t)`` gives N log-weights.
    """

    init: BatchedInit
    propagate: BatchedPropagate
    log_weight: BatchedLogWeight

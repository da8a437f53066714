"""The two forms in which a user writes a model, and the one form that the step sees."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import require_arguments
from jaxresample._checks.narrowing import warn
from jaxresample._checks.returns import (
    as_arrays,
    as_log_density,
    conform,
    require_same_shapes,
    settle_types,
    shapes_of,
)
from jaxresample._random.keys import keys_for
from jaxresample._random.slots import ForEachSlot, SlotKeys
from jaxresample._smc.population import Population
from jaxresample._types import Data, Key, Particle, Particles, PyTree, Row
from jaxresample._xla.carried_keys import draws_from_own_keys
from jaxresample._xla.records import record
from jaxresample._xla.tracing import TracedOnce


class Init(Protocol):
    """``init(key)`` draws one particle's state before the first row."""

    def __call__(self, key: Key, /) -> Particle: ...


class Propagate(Protocol):
    """``propagate(key, previous, data_t)`` draws one particle's next state."""

    def __call__(self, key: Key, previous: Particle, data_t: Row, /) -> Particle: ...


class LogDensity(Protocol):
    """``log_density(previous, x, data_t)`` gives a scalar for one step of one particle."""

    def __call__(self, previous: Particle, x: Particle, data_t: Row, /) -> ArrayLike: ...


class BatchedInit(Protocol):
    """``init(key, num_particles)`` draws the population before the first row."""

    def __call__(self, key: Key, num_particles: int, /) -> Particles: ...


class BatchedPropagate(Protocol):
    """``propagate(key, previous, data_t)`` draws the next population."""

    def __call__(self, key: Key, previous: Particles, data_t: Row, /) -> Particles: ...


class BatchedLogWeight(Protocol):
    """``log_weight(previous, particles, data_t)`` gives N log-weights."""

    def __call__(
        self, previous: Particles, particles: Particles, data_t: Row, /
    ) -> Array: ...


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

    def _replace(self, **functions: Callable[..., PyTree]) -> Self:
        """A copy with some of its functions replaced, as for a `Model`."""
        return replace(self, **functions)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """One row of data, or many along a first axis."""

    data: Row | Data
    observed: Array | None = None  # None if all are
    # Whatever else a wrapper of the model needs in each row.
    extra: PyTree = None
    # Whether no row is observed, so that the rows need not hold an observation.
    is_forecast: bool = field(default=False, metadata={"static": True})

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def blank(self) -> Self:
        """One row of zeros, as an example of these rows."""
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), self)


class CheckedModel(NamedTuple):
    """A model of many particles at once, whose results are checked."""

    init: Callable[[SlotKeys], Particles]
    propagate: Callable[[SlotKeys, Particles, Rows], Particles]
    log_weight: Callable[[Particles, Particles, Rows], Array]
    # Gives the Python scalars from `init` the dtypes that `propagate` returns.
    settle_types: Callable[[Particles, Row], Particles]
    # Whether it may be run on a part of the population, as only a `Model` may.
    splittable: bool


def checked_model(model: Model | BatchedModel, population: Population) -> CheckedModel:
    """The model in the step's form, ready to run wherever the population lives."""
    if isinstance(model, BatchedModel):
        _require_functions(model, init="key, num_particles")
        checked = _from_batched(model, population.size)
    else:
        _require_functions(model, init="key")
        checked = _from_single(model)
    propagate = population.with_auto_axes(checked.propagate, split=[0, 1])
    log_weight = population.with_auto_axes(checked.log_weight, split=[0, 1])
    return checked._replace(
        init=population.with_auto_axes(checked.init, split=[0]),
        propagate=lambda keys, previous, row: propagate(keys, previous, row.data),
        log_weight=lambda previous, particles, row: log_weight(
            previous, particles, row.data
        ),
        settle_types=population.with_auto_axes(checked.settle_types, split=[0]),
    )


def for_each_particle(
    function: Callable[..., PyTree], name: str, remedy: str = "Sum over its entries."
) -> TracedOnce:
    """Maps a scalar function over particles. All share its last argument, a row."""

    def one(*args: PyTree) -> Array:
        value = function(*args)
        return as_log_density(value, name, (), "one scalar for one particle", remedy)

    return TracedOnce(lambda *args: jax.vmap(lambda *x: one(*x, args[-1]))(*args[:-1]))


def _from_single(model: Model) -> CheckedModel:
    def init(key: Key) -> Particle:
        return _as_first_state(model.init(key))

    def propagate(key: Key, previous: Particle, data_t: Row) -> Particle:
        return conform("model.propagate", model.propagate(key, previous, data_t), previous)

    def settle(particles: Particles, data_t: Row) -> Particles:
        one = partial(_unconverted, model, data_t)
        particles = settle_types(jax.vmap(one), particles)
        _warn_of_carried_keys(jax.vmap(one), particles)
        return particles

    remedy = (
        "Sum over the observation's entries, and check that time is the first axis of the "
        "data. If your functions work on the whole population, pass a BatchedModel. A "
        "log-weight for each of many units is for block.particle_filter."
    )
    log_weight = for_each_particle(model.log_weight, "model.log_weight", remedy)
    draws = (
        ForEachSlot(init, (0,), "model.init"),
        ForEachSlot(propagate, (0, 0, None), "model.propagate"),
    )
    return CheckedModel(*draws, log_weight, settle, splittable=True)


def _from_batched(model: BatchedModel, size: int) -> CheckedModel:
    def one_key(keys: SlotKeys) -> Key:
        return keys_for(keys.seed, jnp.zeros(1, jnp.int32))[0]

    def init(keys: SlotKeys) -> Particles:
        particles = _as_first_state(model.init(one_key(keys), size))
        if any(leaf.shape[:1] != (size,) for leaf in jax.tree.leaves(particles)):
            raise ValueError(
                f"model.init of a BatchedModel must return arrays whose first axis has "
                f"num_particles = {size} entries, got shapes {shapes_of(particles)}."
            )
        return particles

    def propagate(keys: SlotKeys, previous: Particles, data_t: Row) -> Particles:
        particles = model.propagate(one_key(keys), previous, data_t)
        return conform("model.propagate", particles, previous)

    def log_weight(previous: Particles, particles: Particles, data_t: Row) -> Array:
        return as_log_density(
            model.log_weight(previous, particles, data_t),
            "model.log_weight",
            (size,),
            f"one number for each particle of a BatchedModel, with shape ({size},)",
            "Sum over every axis but the first.",
        )

    def settle(particles: Particles, data_t: Row) -> Particles:
        every = partial(_unconverted, model, data_t)
        particles = settle_types(every, particles)
        _warn_of_carried_keys(every, particles)
        return particles

    functions = TracedOnce(propagate), TracedOnce(log_weight)
    return CheckedModel(init, *functions, settle, splittable=False)


def _require_functions(model: Model | BatchedModel, init: str) -> None:
    arguments = init, "key, previous, data_t", "previous, x, data_t"
    for name, expected in zip(Model._fields, arguments, strict=True):
        if not callable(getattr(model, name, None)):
            raise TypeError(
                f"model must be a Model of three functions, but model.{name} is missing "
                f"or cannot be called; got a {type(model).__name__}."
            )
        try:
            require_arguments(getattr(model, name), f"model.{name}", expected)
        except TypeError as error:
            if name == "init":
                error.add_note(
                    "A Model has init(key); a BatchedModel has init(key, num_particles)."
                )
            raise


def _as_first_state(state: PyTree) -> PyTree:
    if not jax.tree.leaves(state):
        raise TypeError("model.init returned no array. Is its return statement missing?")
    return as_arrays(state)


def _warn_of_carried_keys(
    propagate: Callable[[Particles], Particles], particles: Particles
) -> None:
    if draws_from_own_keys(propagate, particles):
        warn(
            "model.propagate draws from a PRNG key that the particle carries. Resampling "
            "copies that key, so the copies share their future, and the results are far "
            "too noisy. Draw from the key that propagate is given."
        )


def _unconverted(model: Model | BatchedModel, data_t: Row, previous: PyTree) -> PyTree:
    """What ``model.propagate`` returns, in its own dtypes."""
    key = jax.random.key(0, impl="threefry2x32")
    new = as_arrays(model.propagate(key, previous, data_t))
    require_same_shapes("model.propagate", new, previous, "model.init")
    return new

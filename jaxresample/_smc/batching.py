"""Turns either form of a user's model into the batched, checked form that the step sees."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._checks.inputs import require_arguments
from jaxresample._checks.returns import (
    as_arrays,
    as_log_density,
    conform,
    require_same_shapes,
    settle_types,
    shapes_of,
)
from jaxresample._random.bits import Seed
from jaxresample._random.keys import UNROLLED, keys_for
from jaxresample._smc.model import BatchedLogWeight, BatchedModel, Model
from jaxresample._smc.population import Population
from jaxresample._types import Data, Key, Particle, Particles, PyTree, Row
from jaxresample._xla.control import setting
from jaxresample._xla.explicit import zeros_along
from jaxresample._xla.tracing import TracedOnce


class Rows(NamedTuple):
    """One row of data, or many along a first axis, and whether each is observed."""

    data: Row | Data
    observed: Array | None  # None if all are


class SlotKeys(NamedTuple):
    """Stands for one key for each of some slots of the population."""

    seed: Seed
    slots: Array


class PropagateSlots(Protocol):
    def __call__(
        self, keys: SlotKeys, previous: Particles, data_t: Row, /
    ) -> Particles: ...


class CheckedModel(NamedTuple):
    """A `BatchedModel` that takes `SlotKeys`, and whose results are checked."""

    init: Callable[[SlotKeys], Particles]
    propagate: PropagateSlots
    log_weight: BatchedLogWeight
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
    return checked._replace(
        init=population.with_auto_axes(checked.init, split=[0]),
        propagate=population.with_auto_axes(checked.propagate, split=[0, 1]),
        log_weight=population.with_auto_axes(checked.log_weight, split=[0, 1]),
        settle_types=population.with_auto_axes(checked.settle_types, split=[0]),
    )


def if_observed(function: Callable[..., Array], *particles: Particles, row: Rows) -> Array:
    """``function(*particles, row.data)``, or a zero for each particle in a missing row."""
    if row.observed is None:
        return function(*particles, row.data)
    # A where would let the NaN of a missing observation into the gradient.
    zeros = zeros_along(jax.tree.leaves(particles)[0])
    return lax.cond(row.observed, lambda: function(*particles, row.data), lambda: zeros)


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
        return settle_types(jax.vmap(one), particles)

    remedy = (
        "Sum over the observation's entries, and check that time is the first axis of the "
        "data. If your functions work on the whole population, pass a BatchedModel."
    )
    log_weight = for_each_particle(model.log_weight, "model.log_weight", remedy)
    draws = _ForEachSlot(init, (0,)), _ForEachSlot(propagate, (0, 0, None))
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
        return settle_types(partial(_unconverted, model, data_t), particles)

    functions = TracedOnce(propagate), TracedOnce(log_weight)
    return CheckedModel(init, *functions, settle, splittable=False)


class _ForEachSlot:
    """Maps a function over slots, each with its own key.

    The keys are `UNROLLED` ones, which are faster, unless the function refuses them.
    JAX's own give the same draws.
    """

    def __init__(self, function: Callable[..., Particle], axes: tuple[int | None, ...]):
        def mapped(impl: PyTree, keys: SlotKeys, *args: PyTree) -> Particles:
            return jax.vmap(function, axes)(keys_for(keys.seed, keys.slots, impl), *args)

        self.unrolled = TracedOnce(partial(mapped, UNROLLED))
        self.ordinary = TracedOnce(partial(mapped, "threefry2x32"))
        self.refused = False

    def __call__(self, *args: PyTree) -> Particles:
        if setting("disable_jit") or not setting("threefry_partitionable"):
            return self.ordinary(*args)
        self.refused = self.refused or self._refuses_unrolled_keys(args)
        return self.ordinary(*args) if self.refused else self.unrolled(*args)

    def _refuses_unrolled_keys(self, args: tuple[PyTree, ...]) -> bool:
        try:
            results = self.unrolled.result_shapes(*args)
        except (NotImplementedError, TypeError, ValueError) as error:
            # As from jax.random.poisson, or from mixing our keys with others.
            if re.search("threefry|unrolled|key<", str(error), re.IGNORECASE):
                return True
            raise
        # A state that holds a key must hold one of JAX's own.
        dtypes = (leaf.dtype for leaf in jax.tree.leaves(results))
        return any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes)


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


def _unconverted(model: Model | BatchedModel, data_t: Row, previous: PyTree) -> PyTree:
    """What ``model.propagate`` returns, in its own dtypes."""
    key = jax.random.key(0, impl="threefry2x32")
    new = as_arrays(model.propagate(key, previous, data_t))
    require_same_shapes("model.propagate", new, previous, "model.init")
    return new

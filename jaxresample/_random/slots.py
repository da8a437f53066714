"""Running a user's function once for each slot of a population, with a key of its own."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxresample._checks.narrowing import warn
from jaxresample._random.bits import Seed
from jaxresample._random.keys import UNROLLED, keys_for
from jaxresample._random.quasi import QUASI, quasi_keys_for
from jaxresample._types import Particle, Particles, PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.draws import Draws, read_draws
from jaxresample._xla.tracing import TracedOnce


class SlotKeys(NamedTuple):
    """Stands for one key for each of some slots of the population."""

    seed: Seed
    slots: Array


class QuasiSlotKeys(SlotKeys):
    """`SlotKeys` that are quasi-random: slot i gets the key that holds point i."""


class ForEachSlot:
    """Maps a function over slots, each with its own key.

    `SlotKeys` become `UNROLLED` keys, which are faster, if those serve all that the
    function draws. Otherwise they become JAX's own, which give the same draws.
    `QuasiSlotKeys` that cannot serve it are taken as `SlotKeys`, with a warning.
    """

    def __init__(
        self, function: Callable[..., Particle], axes: tuple[int | None, ...], name: str
    ):
        def mapped(make: Callable[..., Array], keys: SlotKeys, *args: PyTree) -> Particles:
            return jax.vmap(function, axes)(make(keys.seed, keys.slots), *args)

        self.ordinary = TracedOnce(partial(mapped, keys_for))
        self.unrolled = TracedOnce(partial(mapped, partial(keys_for, impl=UNROLLED)))
        self.quasi = TracedOnce(partial(mapped, quasi_keys_for))
        self.name, self.may_unroll, self.may_be_quasi = name, True, True

    def __call__(self, keys: SlotKeys, *args: PyTree) -> Particles:
        if not isinstance(keys, QuasiSlotKeys) or not self.may_be_quasi:
            return self._with_independent_keys(SlotKeys(*keys), *args)
        obstacle = _obstacle_to_quasi(_draws(self.quasi, (keys, *args), QUASI))
        if obstacle is None:
            return self.quasi(keys, *args)
        # An error that is not about the keys is raised here, in place of the warning.
        particles = self._with_independent_keys(SlotKeys(*keys), *args)
        warn(f"{self.name} gets ordinary keys, so quasi=True cannot help it. {obstacle}")
        self.may_be_quasi = False
        return particles

    def _with_independent_keys(self, *args: PyTree) -> Particles:
        if setting("disable_jit") or not setting("threefry_partitionable"):
            return self.ordinary(*args)
        if self.may_unroll:
            self.may_unroll = _can_unroll(_draws(self.unrolled, args, UNROLLED))
        return self.unrolled(*args) if self.may_unroll else self.ordinary(*args)


def _draws(function: TracedOnce, args: PyTree, impl: Hashable) -> Draws | Exception:
    """What the function draws from our keys, or why it has no trace with them."""
    read = partial(read_draws, function, args, jax.random.key_dtype(impl))
    try:
        return read()
    except Exception as error:
        try:
            read()
        except Exception:
            return error
        # It did not recur with the same keys, so they were not its cause.
        raise


def _can_unroll(draws: Draws | Exception) -> bool:
    if isinstance(draws, Exception):
        # JAX's own keys either work, or raise the error in the form that the user knows.
        return False
    return not (
        draws.own_sampler
        or draws.several_streams
        or draws.in_a_while_loop  # where they are up to 4 times slower
        or draws.returns_a_key  # a state must hold one of JAX's own
    )


def _obstacle_to_quasi(draws: Draws | Exception) -> str | None:
    """Why quasi-random keys cannot serve a function, and the remedy."""
    remedy = (
        "To keep the gain for the other draws, split off a key for that one, and make it "
        'ordinary with jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32")).'
    )
    if isinstance(draws, jax.errors.JAXTypeError):
        # It needs concrete values, which it has under disable_jit. No key is at fault.
        return None
    if isinstance(draws, Exception):
        return f"With quasi-random keys it raises: {str(draws).rstrip('.')}. {remedy}"
    if draws.own_sampler:
        return (
            f"With quasi-random keys {draws.own_sampler} would run one particle at a "
            f"time. {remedy}"
        )
    if draws.splits_a_drawn_key:
        return (
            "It both draws from a key and splits it, so quasi-random draws would repeat. "
            "Split first, and draw only from the new keys."
        )
    if draws.splits_a_key_two_ways:
        return (
            "It splits one key in two ways, as jax.random.binomial and multinomial do, so "
            f"quasi-random draws would repeat. {remedy}"
        )
    if draws.all_are_folded:
        return (
            "It draws only from keys made by jax.random.fold_in, which are not "
            "quasi-random. Make them with jax.random.split."
        )
    if draws.returns_a_key:
        return "It returns a key. Draw from the key that it is given, and store none."
    return None

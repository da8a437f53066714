"""What a function does with one kind of PRNG key, read from its trace."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax

from jaxresample._types import PyTree
from jaxresample._xla.jaxprs import Atom, Equation, Variable, bodies_of, trace, unstacked

# These give numbers from a key only through the functions that define its kind.
_GENERIC = {"random_bits", "random_unwrap"}
# These pick the same keys out of the same array each time.
_SELECTIONS = {"slice", "squeeze", "unstack"}


class Draws(NamedTuple):
    """What a function does with the keys of one dtype."""

    # The name of a sampler that JAX vectorises only for its own keys, if one is called.
    own_sampler: str | None
    # Whether a draw takes several streams of bits, which JAX's own keys make another way.
    several_streams: bool
    in_a_while_loop: bool
    splits_a_drawn_key: bool
    splits_a_key_two_ways: bool
    # Whether there are draws, and each is from a key that descends from `fold_in`.
    all_are_folded: bool
    returns_a_key: bool


class _Keys(NamedTuple):
    """What is known of an array of keys."""

    # An object that stands for the array where they were made, then each selection from it.
    path: tuple[Hashable, ...]
    is_folded: bool = False

    def overlaps(self, other: "_Keys") -> bool:
        return all(a == b for a, b in zip(self.path, other.path, strict=False))


class _Use(NamedTuple):
    """An equation that takes keys."""

    eqn: Equation
    keys: _Keys
    callers: tuple[Equation, ...]


def read_draws(function: Callable[..., PyTree], args: PyTree, dtype: Hashable) -> Draws:
    """Traces ``function(*args)``, and reads what it does with keys of this dtype."""
    with jax.disable_jit(False):
        jaxpr = trace(function, *args).jaxpr
    uses = list(_uses(jaxpr.eqns, dtype, {}, ()))
    samplers = (
        _sampler_name(use)
        for use in uses
        if use.eqn.primitive.name not in _GENERIC
        and not all(_has_dtype(x, dtype) for x in use.eqn.outvars)
    )
    draws, splits = (
        [use for use in uses if use.eqn.primitive.name == name]
        for name in ("random_bits", "random_split")
    )
    return Draws(
        own_sampler=next(samplers, None),
        several_streams=any(use.eqn.params.get("num_streams", 1) > 1 for use in uses),
        in_a_while_loop=any(
            x.primitive.name == "while" for use in uses for x in use.callers
        ),
        splits_a_drawn_key=any(a.keys.overlaps(b.keys) for a in splits for b in draws),
        splits_a_key_two_ways=any(
            a.keys.overlaps(b.keys) and a.eqn.params != b.eqn.params
            for a, b in itertools.combinations(splits, 2)
        ),
        all_are_folded=bool(draws) and all(use.keys.is_folded for use in draws),
        returns_a_key=any(_has_dtype(x, dtype) for x in jaxpr.outvars),
    )


def _uses(
    eqns: Sequence[Equation],
    dtype: Hashable,
    known: dict[Atom, _Keys],
    callers: tuple[Equation, ...],
) -> Iterator[_Use]:
    """The innermost uses. ``known`` gains each variable that holds keys."""
    for eqn in eqns:
        name, bodies = eqn.primitive.name, bodies_of(eqn)
        given = [
            known.setdefault(x, _Keys((object(),)))
            for x in eqn.invars
            if isinstance(x, Variable) and _has_dtype(x, dtype)
        ]
        is_folded = name == "random_fold_in" or {x.is_folded for x in given} == {True}
        for at, x in enumerate(eqn.outvars):
            if _has_dtype(x, dtype):
                is_part = given and name in _SELECTIONS
                path = (*given[0].path, (str(eqn.params), at)) if is_part else (object(),)
                known[x] = _Keys(path, is_folded)
        if given and not bodies:
            yield _Use(eqn, given[0], callers)
        for body in bodies:
            inner = _passed(known, eqn.invars, body.invars)
            yield from _uses(body.eqns, dtype, inner, (*callers, eqn))
            if name in ("scan", "while"):
                # A second trip shows what becomes of the keys that the first hands on.
                ends = unstacked(body.outvars, eqn.outvars)
                inner |= _passed(inner, ends, unstacked(body.invars, eqn.invars))
                yield from _uses(body.eqns, dtype, inner, (*callers, eqn))
            if name != "cond":
                known |= _passed(inner, body.outvars, eqn.outvars)


def _passed(
    known: dict[Atom, _Keys], sources: Sequence[Atom], targets: Sequence[Atom]
) -> dict[Atom, _Keys]:
    """The sources' keys under new names. The lists line up at their ends."""
    pairs = zip(reversed(sources), reversed(targets), strict=False)
    return {
        new: known[old] for old, new in pairs if isinstance(old, Variable) and old in known
    }


def _has_dtype(variable: Atom, dtype: Hashable) -> bool:
    return getattr(variable.aval, "dtype", None) == dtype


def _sampler_name(use: _Use) -> str:
    """The outermost function of ``jax.random`` around a use: ``t``, not ``gamma``."""
    for caller in use.callers:
        name = caller.params.get("name", "")
        if name.startswith("_") and hasattr(jax.random, name[1:]):
            return f"jax.random.{name[1:]}"
    return use.eqn.primitive.name

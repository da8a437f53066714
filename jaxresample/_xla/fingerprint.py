"""Knowing a traced program by what it computes, not by its identity."""

import hashlib
import weakref
from collections.abc import Hashable, Iterable

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# A program with an array of more bytes than this inside it gets no fingerprint.
MAX_BYTES = 2**20
# Their rules of differentiation and batching are new closures in each trace. Only
# programs that are run as they stand are compared, so the rules are left out.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# A kernel's jaxpr is the same object in each trace, so it is read once.
_fingerprints: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class NoFingerprint(Exception):
    """The program holds what cannot be compared, such as a callback or a large array."""


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A value that two jaxprs share only if they compute the same from the same inputs.

    The jaxpr's own constants count as inputs. Those of a jaxpr inside it count by value.
    """
    if (known := _fingerprints.get(jaxpr)) is not None:
        return known
    numbers: dict[Var, int] = {}

    def define(variables: Iterable[Var]) -> Hashable:
        return tuple([(numbers.setdefault(v, len(numbers)), v.aval) for v in variables])

    def use(atoms: Iterable[Var | Literal]) -> Hashable:
        return tuple(
            [
                (_of_value(x.val), x.aval) if isinstance(x, Literal) else numbers[x]
                for x in atoms
            ]
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    body = [
        (eqn.primitive, _parameters(eqn), eqn.ctx, use(eqn.invars), define(eqn.outvars))
        for eqn in jaxpr.eqns
    ]
    # A frozenset remembers its hash. A tuple would hash every kernel again on each call.
    _fingerprints[jaxpr] = whole = frozenset([(inputs, tuple(body), use(jaxpr.outvars))])
    return whole


def _parameters(eqn: JaxprEqn) -> Hashable:
    if "callback" in eqn.params:
        raise NoFingerprint
    has_rules = eqn.primitive.name in _WITH_RULES
    return tuple(
        (name, _of_value(value))
        for name, value in eqn.params.items()
        if not has_rules or isinstance(value, Jaxpr | ClosedJaxpr)
    )


def _of_value(value: object) -> Hashable:
    """The fingerprint of a literal or a parameter."""
    if value is None or type(value) in (bool, int, str):
        return type(value), value
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    if isinstance(value, dict):
        return _of_value(sorted(value.items()))
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _of_value(value.consts)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, jax.core.Tracer):
        raise NoFingerprint
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_value(jax.random.key_data(value))
    if isinstance(value, Array | np.ndarray | np.generic):
        if value.nbytes > MAX_BYTES:
            raise NoFingerprint
        return (
            value.dtype,
            value.shape,
            hashlib.sha256(np.asarray(value).tobytes()).digest(),
        )
    if isinstance(value, float | complex):
        # As numbers, 0.0 equals -0.0 and NaN equals nothing.
        return repr(value)
    if not isinstance(value, Hashable):
        raise NoFingerprint
    return type(value), value

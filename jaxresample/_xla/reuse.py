"""Plain calls that trace their function anew, and compile only a program not yet seen.

``jax.jit`` knows a function by its identity, so it would either compile each new closure
or miss that a global has changed. Here a program is known by its contents.
"""

import collections
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxresample._xla.control import setting

T = TypeVar("T")

_MOST = 16
_LARGE = 2**20
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# A kernel's jaxpr is the same object in each trace, so it is read once.
_read: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
# Rules of differentiation, which are new closures in each trace and which a plain call
# never runs.
_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}


class _Unrepeatable(Exception):
    """The program holds something that must not be kept: a callback or a large array."""


def plain_call(function: Callable[..., T], *args: Any) -> T:
    """``function(*args)`` for pytrees of arrays, compiled at most once for each program."""
    debugging = setting("disable_jit") or setting("debug_nans")
    if debugging or isinstance(jax.device_put(0), jax.core.Tracer):
        return function(*args)
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    # Arrays that the function closes over become arguments, so none is kept here.
    jaxpr, inputs = closed.jaxpr, (list(closed.consts), jax.tree.leaves(args))
    run = jax.jit(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(inputs)):
        run = _compiled(run, jaxpr, inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*inputs))


def _compiled(run: Any, jaxpr: core.Jaxpr, inputs: Any) -> Any:
    places = [
        (x.sharding, x.committed) if isinstance(x, Array) else None
        for x in jax.tree.leaves(inputs)
    ]
    settings = repr(jax.config.values), jax.sharding.get_mesh()
    try:
        key = _contents(jaxpr), tuple(places), settings
    except _Unrepeatable:
        return run
    with _lock:
        program = _programs.pop(key, None)
    if program is None:
        program = run.lower(*inputs).compile()
    with _lock:
        _programs[key] = program
        while len(_programs) > _MOST:
            _programs.popitem(last=False)
    return program


def _contents(jaxpr: core.Jaxpr) -> Hashable:
    """A value that two jaxprs share only if they compute the same."""
    if jaxpr in _read:
        return _read[jaxpr]
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return _value(var.val), var.aval
        return numbers[var] if var in numbers else numbers.setdefault(var, len(numbers))

    def new(variables: Any) -> Hashable:
        return tuple((atom(var), var.aval) for var in variables)

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if "callback" in params:
            raise _Unrepeatable
        if eqn.primitive.name in _RULES:
            params = {k: v for k, v in params.items() if _holds_program(v)}
        operands = tuple(map(atom, eqn.invars))
        return eqn.primitive, _value((params, repr(eqn.ctx))), operands, new(eqn.outvars)

    head = new(jaxpr.constvars), new(jaxpr.invars)
    body = tuple(map(equation, jaxpr.eqns))
    _read[jaxpr] = contents = head, body, tuple(map(atom, jaxpr.outvars))
    return contents


def _holds_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _value(value: Any) -> Hashable:
    """An equation's parameter, with any array in it as a digest."""
    if isinstance(value, core.ClosedJaxpr):
        return _contents(value.jaxpr), _value(value.consts)
    if isinstance(value, core.Jaxpr):
        return _contents(value)
    if isinstance(value, dict):
        return _value(sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_value, value))
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _value(jax.random.key_data(value))
    if isinstance(value, jax.core.Tracer):
        raise _Unrepeatable
    if hasattr(value, "__array__") and not isinstance(value, type):
        # Only a jitted function of the user's leaves its arrays inside the program.
        if getattr(value, "nbytes", 0) > _LARGE:
            raise _Unrepeatable
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    if isinstance(value, float | complex):
        return repr(value)
    if not isinstance(value, Hashable):
        raise _Unrepeatable
    return type(value), value

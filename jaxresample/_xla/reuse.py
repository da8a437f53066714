"""Plain calls that trace their function anew, and compile only a program not yet seen.

``jax.jit`` knows a function by its identity, so it would either compile each new closure
or miss that a global has changed. Here a program is known by its `fingerprint`.
"""

import threading
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.stages import Compiled, Wrapped

from jaxresample._types import Numbers, PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.fingerprint import MAX_BYTES, NoFingerprint, fingerprint

P = ParamSpec("P")
T = TypeVar("T")

_MAX_PROGRAMS = 16


def plain_call(function: Callable[..., T], *args: PyTree) -> T:
    """``function(*args)`` for pytrees of arrays, compiled at most once for each program.

    The function is traced once on each call. Arrays that it closes over become inputs of
    the program, unless they are inside a ``jax.jit``: use `traced_once` in place of that.
    """
    under_jit = isinstance(jax.device_put(0), jax.core.Tracer)
    if under_jit:
        return function(*args)
    if setting("disable_jit") or setting("debug_nans"):
        # Finished now, it cannot read a NumPy buffer later.
        return jax.block_until_ready(function(*args))
    # The lambda is new each time, so JAX cannot answer from its cache of traces.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    # A program runs after its call has returned, when a NumPy buffer may have changed.
    inputs = [
        x.copy() if isinstance(x, np.ndarray) else x
        for x in (*traced.consts, *jax.tree.leaves(args))
    ]
    outputs = _program(traced.jaxpr, inputs)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """``jax.jit``, but each call is spelt out in the caller's trace, with its arrays."""
    # In JAX 0.12, inline=True leaves the call in the trace until it is lowered.
    early = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True
    return jax.jit(function, inline=early)


@jax.tree_util.register_static
class _Programs:
    """The compiled programs that were used last. They hold no jaxpr, and so no closure."""

    def __init__(self) -> None:
        self._by_age: dict[Hashable, Compiled] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, compile_new: Callable[[], Compiled]) -> Compiled:
        program = self._by_age.get(key) or compile_new()
        with self._lock:
            self._by_age.pop(key, None)
            self._by_age[key] = program
            while len(self._by_age) > _MAX_PROGRAMS:
                del self._by_age[next(iter(self._by_age))]
        return program


@jax.jit
def _programs() -> _Programs:
    """Only traced, so that JAX's cache of traces owns the result.

    JAX then keeps one for each state of its settings, and ``jax.clear_caches`` drops them.
    """
    return _Programs()


def _program(jaxpr: Jaxpr, inputs: list[Numbers]) -> Compiled | Wrapped:
    """A function from the jaxpr's constants and arguments to its outputs."""
    count = len(jaxpr.constvars)

    @jax.jit
    def run(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(_with_own_arrays(jaxpr), inputs[:count], *inputs[count:])

    # grad and vmap apply the rules of this very trace, which a fingerprint cannot compare.
    mapped = any(type(effect).__name__ == "NamedAxisEffect" for effect in jaxpr.effects)
    if mapped or any(isinstance(x, jax.core.Tracer) for x in inputs):
        return run
    places = [(x.sharding, x.committed) if isinstance(x, Array) else None for x in inputs]
    try:
        key = fingerprint(jaxpr), tuple(places), _devices_in_use()
    except NoFingerprint:
        return run
    return _programs.eval_shape().get(key, lambda: run.lower(*inputs).compile())


def _devices_in_use() -> Hashable:
    """The mesh of ``jax.set_mesh``. ``get_mesh`` refuses under ``grad`` or ``vmap``."""
    return None if jax.sharding.get_abstract_mesh().empty else jnp.zeros(()).sharding


def _with_own_arrays(jaxpr: Jaxpr) -> Jaxpr:
    """The same jaxpr, with copies of the arrays that the user's jitted functions hold.

    In JAX 0.12 a compiled program keeps those arrays, and reads them on each run.
    """

    def in_equation(eqn: JaxprEqn) -> JaxprEqn:
        params = {
            name: jax.tree.map(in_parameter, value)
            for name, value in eqn.params.items()
            if any(jaxprs_in_params({name: value}))
        }
        same = all(value == eqn.params[name] for name, value in params.items())
        return eqn if same else eqn.replace(params=eqn.params | params)

    def in_parameter(inner: Jaxpr | ClosedJaxpr) -> Jaxpr | ClosedJaxpr:
        if not isinstance(inner, ClosedJaxpr):
            return _with_own_arrays(inner) if isinstance(inner, Jaxpr) else inner
        body = _with_own_arrays(inner.jaxpr)
        same = body is inner.jaxpr and not inner.consts
        return inner if same else ClosedJaxpr(body, list(map(_copy_constant, inner.consts)))

    eqns = list(map(in_equation, jaxpr.eqns))
    # An untouched kernel keeps its identity, by which JAX lowers it only once.
    return jaxpr if eqns == jaxpr.eqns else jaxpr.replace(eqns=eqns)


def _copy_constant(constant: T) -> T:
    if isinstance(constant, np.ndarray):
        return constant.copy()
    # A program with a larger array is not kept.
    if isinstance(constant, Array) and constant.nbytes <= MAX_BYTES:
        with jax.core.eval_context():
            return jax.device_put(constant, may_alias=False)
    return constant

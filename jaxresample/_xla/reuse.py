"""Plain calls that trace their function anew, and compile only a program not yet seen.

``jax.jit`` knows a function by its identity, so it would either compile each new closure
or miss that a global has changed. Here a program is known by its `fingerprint`.
"""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled, Wrapped

from jaxresample._types import Numbers, PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.jaxprs import (
    NoFingerprint,
    Traced,
    fingerprint,
    trace,
    with_own_arrays,
)

T = TypeVar("T")

_MAX_PROGRAMS = 16


def plain_call(function: Callable[..., T], *args: PyTree) -> T:
    """``function(*args)`` for pytrees of arrays, compiled at most once for each program.

    The function is traced once on each call. Arrays that it closes over become inputs of
    the program, unless they are inside a ``jax.jit``: use `TracedOnce` in place of that.
    """
    under_jit = isinstance(jax.device_put(0), jax.core.Tracer)
    if under_jit:
        return function(*args)
    if setting("disable_jit") or setting("debug_nans"):
        # Finished now, it cannot read a NumPy buffer later.
        return jax.block_until_ready(function(*args))
    traced = trace(function, *args)
    # A program runs after its call has returned, when a NumPy buffer may have changed.
    inputs = [
        x.copy() if isinstance(x, np.ndarray) else x
        for x in (*traced.constants, *jax.tree.leaves(args))
    ]
    return traced.unflatten(_program(traced, inputs)(*inputs))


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


def _program(traced: Traced, inputs: list[Numbers]) -> Compiled | Wrapped:
    """A function from the trace's constants and arguments to its outputs."""
    jaxpr, count = traced.jaxpr, len(traced.constants)

    @jax.jit
    def run(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(with_own_arrays(jaxpr), inputs[:count], *inputs[count:])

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

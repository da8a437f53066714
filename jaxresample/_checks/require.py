"""Checks on values: an exception when they are concrete, ``checkify`` when traced."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.typing import ArrayLike


def is_traced(value: object) -> bool:
    """Whether ``value`` is unknown until the program runs."""
    return isinstance(value, jax.core.Tracer)


def require(test: Callable[[], ArrayLike], message: str, start: Array | int = 0) -> None:
    """Demands that all of ``test()`` holds.

    ``{index}`` in the message stands for the first entry that fails, counting from
    ``start`` if the entries are one device's part of a traced array.
    """
    # Constants that a jitted function closes over are still checked at once.
    with jax.ensure_compile_time_eval():
        holds = jnp.asarray(test())
        if not is_traced(holds):
            if not jnp.all(holds):
                raise ValueError(message.format(index=np.argmin(jax.device_get(holds))))
            return
    if holds.size:
        _check_under_checkify(holds, message, start)


def _check_under_checkify(holds: Array, message: str, start: Array | int) -> None:
    @jax.jit
    def check(holds: Array, start: Array) -> None:
        first = start + jax.lax.argmin(holds.ravel(), 0, jnp.int32)
        fields = {"index": first} if "{index}" in message else {}
        checkify.debug_check(jnp.all(holds), message, **fields)

    # debug_check declares an effect, which takes the caller's jit off JAX's fast
    # dispatch and makes its export unserialisable. checkify finds the check undeclared.
    (call,) = jax.make_jaxpr(check)(holds, start).eqns
    body = call.params["jaxpr"]
    body = body.replace(jaxpr=body.jaxpr.replace(effects=frozenset()))
    call.primitive.bind(holds, start, **{**call.params, "jaxpr": body})

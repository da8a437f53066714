"""Checks on values: an exception when they are concrete, ``checkify`` when traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._xla.quiet_checks import check, tied


def is_traced(value: object) -> bool:
    """Whether ``value`` is unknown until the program runs."""
    return isinstance(value, jax.core.Tracer)


def require(
    test: Callable[[], ArrayLike], message: str, start: Array | int = 0, of: Any = None
) -> Any:
    """Demands that all of ``test()`` holds.

    ``{index}`` in the message stands for the first entry that fails, counting from
    ``start`` if the entries are one device's part of a traced array. It returns the array
    ``of``, tied to the check so that differentiating with respect to it keeps the check.
    """
    # Constants that a jitted function closes over are still checked at once.
    with jax.ensure_compile_time_eval():
        holds = jnp.asarray(test())
        if not is_traced(holds):
            if not jnp.all(holds):
                raise ValueError(message.format(index=np.argmin(jax.device_get(holds))))
            return of
    if not holds.size:
        return of
    check(holds, message, start)
    return tied(message, of, holds, start) if is_traced(of) else of

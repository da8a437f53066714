"""Checks on values: an exception when they are concrete, ``checkify`` when traced."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._types import Numbers
from jaxresample._xla.quiet_checks import check, tie_to_check

# Reading this many numbers from a device costs about as much as reading one.
_CHEAP_TO_READ = 2**14


def is_traced(value: object) -> bool:
    """Whether ``value`` is unknown until the program runs."""
    return isinstance(value, jax.core.Tracer)


def readable(values: Numbers) -> Numbers:
    """Concrete values as NumPy's if that is cheap, so that tests compile nothing."""
    if is_traced(values) or not isinstance(values, Array):
        return values
    if values.size > _CHEAP_TO_READ:
        device, *others = values.devices()
        if others or device.platform != "cpu":
            return values
    return np.asarray(values) if values.is_fully_addressable else values


def require(
    test: Callable[[], ArrayLike], message: str, start: Array | int = 0, of: Numbers = None
) -> Numbers:
    """Demands that all of ``test()`` holds.

    ``{index}`` in the message stands for the first entry that fails, counting from
    ``start`` if the entries are one device's part of a traced array. It returns the array
    ``of``, tied to the check so that differentiating with respect to it keeps the check.
    """
    # Constants that a jitted function closes over are still checked at once.
    with jax.ensure_compile_time_eval():
        holds: Numbers = test()
        if not is_traced(holds):
            if not np.all(readable(holds)):
                raise ValueError(message.format(index=np.argmin(jax.device_get(holds))))
            return of
    if not holds.size:
        return of
    check(holds, message, start)
    return tie_to_check(message, of, holds, start) if is_traced(of) else of

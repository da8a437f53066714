"""Host arrays as JAX's 32-bit ones, with a word about anything that would be lost."""

import contextlib
import inspect
import os
import traceback
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

_LIBRARIES = (
    *(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *jax.__path__)),
    contextlib.__file__,  # JAX decorates its transformations with context managers
)
_X64 = 'or call jax.config.update("jax_enable_x64", True).'


def narrowed(values: np.ndarray, name: str, series: bool) -> np.ndarray:
    """A copy of the values, in the dtype that JAX gives them. A ``series`` has time first.

    JAX may read a NumPy array after the call has returned, so it never gets the user's.
    """
    dtype = values.dtype.newbyteorder("=")
    dtype = np.dtype(float) if dtype == np.longdouble else dtype
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(dtype))
        if narrow.itemsize == values.itemsize or not values.size:
            return narrow
        if jnp.issubdtype(dtype, jnp.integer):
            if np.any(narrow != values):
                raise ValueError(
                    f"{name} holds {values[narrow != values][0]}, which {narrow.dtype} "
                    f"cannot. Subtract an origin or use a larger unit, {_X64}"
                )
        elif narrow.dtype == np.float32 and _is_too_coarse(values, narrow, series):
            warn(
                f"{name} is {values.dtype}, and float32 is too coarse for its values or "
                "their differences. Subtract an origin, as in t - t[0], or change the "
                f"unit, {_X64}"
            )
    return narrow


def warn(message: str) -> None:
    """Warns at the user's own line."""
    frames = [
        frame.f_code.co_filename
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    ]
    level = next(
        (at for at, file in enumerate(frames) if not file.startswith(_LIBRARIES)), 0
    )
    warnings.warn(message, stacklevel=level + 1)


def _is_too_coarse(wide: np.ndarray, narrow: np.ndarray, series: bool) -> bool:
    """Whether float32 loses what matters, such as the gaps between large times."""
    overflows = np.any(np.isinf(narrow) & np.isfinite(wide))
    vanishes = series and np.any(wide) and np.max(abs(wide)) < np.finfo(np.float32).tiny
    if overflows or vanishes:
        return True
    if not series or len(wide) < 2:
        # With no neighbour to compare it to, only a count or a Unix time gives it away.
        whole = (wide == np.round(wide)) & (abs(wide) < 2**53)
        clock = (wide > 1e9) & (wide < 3e9)
        return bool(np.any((whole | clock) & (narrow != wide)))
    steps = np.diff(wide, axis=0)
    error = abs(np.diff(narrow.astype(float), axis=0) - steps)
    # Smaller steps are the rounding errors of float64 itself.
    real = abs(steps) > np.minimum(1e-9 * abs(wide[1:]), 1e-7)
    many_steps_wrong = np.sum(real & (error > 0.1 * abs(steps)), 0) > np.sum(real, 0) / 4
    # In a column that runs one way, as times do, each single step matters.
    monotonic = ~np.any(steps < 0, 0) | ~np.any(steps > 0, 0)
    any_step_wrong = np.any(error > 0.01 * np.maximum(abs(steps), 1), 0)
    return bool(np.any(many_steps_wrong | (monotonic & any_step_wrong)))

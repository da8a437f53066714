"""Turns what users pass into arrays and sizes, or says what is wrong with it."""

import inspect
import math
import operator
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._checks.require import is_traced, readable, require
from jaxresample._types import Key, Numbers, Offset, Unchecked
from jaxresample._xla.control import setting
from jaxresample._xla.explicit import replicated

# Padded lengths must fit in int32 too.
MAX_SIZE = 2**31 - 2**13


def as_problem(
    key: Key, log_weights: ArrayLike, num_samples: int | None
) -> tuple[Key, Array, int]:
    """Checks the three arguments that every scheme takes."""
    key = as_key(key)
    log_weights = replicated(as_log_weights(log_weights)[0])
    num_samples = as_size(num_samples, "num_samples", default=len(log_weights))
    return key, require_usable(log_weights), num_samples


def as_key(key: Unchecked) -> Key:
    """One typed PRNG key, from a typed or a legacy one. The given key counts as used."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if shape == ():
            return _used_up(key) if setting("debug_key_reuse") else key
    elif dtype != np.uint32 or not shape or shape[-1] not in (1, 2, 4):
        got = type(key).__name__ if dtype is None else f"{dtype} of shape {shape}"
        raise TypeError(
            f"key must be a PRNG key, got {got}. Make one with jax.random.key(seed), "
            "and pass it as the first argument."
        )
    elif len(shape) == 1:
        # A legacy key is of the default kind. If not, only its words can matter.
        impl = {1: "philox2x32", 2: "threefry2x32", 4: "rbg"}[shape[0]]
        default = setting("default_prng_impl")
        if default != impl and jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape == shape:
            impl = default
        words = key if isinstance(key, Array) else np.array(key)
        return jax.random.wrap_key_data(jnp.asarray(words), impl=impl)
    raise ValueError(
        f"key must be a single PRNG key, got a batch of shape {shape}. "
        "Use jax.vmap to run once for each key."
    )


def _used_up(key: Key) -> Key:
    """A copy of the key. We read only its words, which JAX would not count as a use."""
    copy = jax.random.clone(key)
    jax.random.bits(key)
    return copy


def as_size(size: Unchecked, name: str, default: int | None = None, least: int = 0) -> int:
    """A static array length."""
    if size is None and default is not None:
        return default
    if is_traced(size):
        raise TypeError(
            f"{name} sets an array's shape, so it must be a Python int, got a traced "
            "value. Mark it static in jax.jit, or bind it with functools.partial."
        )
    try:
        if isinstance(size, bool):
            raise TypeError
        size = operator.index(size)
    except TypeError:
        raise TypeError(f"{name} must be an int, got {size!r}.") from None
    if not least <= size <= MAX_SIZE:
        raise ValueError(
            f"{name} must be between {least} and {MAX_SIZE}, as indices are int32; "
            f"got {size}."
        )
    return int(size)


def as_numbers(
    values: Unchecked, name: str, integer: bool = False, masked: float | None = None
) -> Numbers:
    """A real or integer array. Values on the host are copied there, at full precision.

    A masked entry takes the value ``masked``, or is refused if that is None.
    """
    if not isinstance(values, Array):
        values = _unmasked(values, name, masked)
        on_device = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values))
        values = jnp.asarray(values) if on_device else np.array(values)
    kinds = (jnp.integer,) if integer else (jnp.integer, jnp.floating)
    if values.size and not any(jnp.issubdtype(values.dtype, kind) for kind in kinds):
        raise TypeError(
            f"{name} must hold {'integers' if integer else 'real numbers'}, got dtype "
            f"{values.dtype}. Check the order of the arguments, or convert it."
        )
    return values


def _unmasked(values: Unchecked, name: str, fill: float | None) -> Unchecked:
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if not np.ma.is_masked(values):
        return values
    if fill is None:
        raise ValueError(f"{name} has masked entries. Fill them, with .filled(value).")
    if values.dtype.kind in "iu":
        values = values.astype(np.longdouble)
    return values.filled(fill)


def as_vector(
    values: Unchecked, name: str, integer: bool = False, least: int = 1
) -> Numbers:
    """`as_numbers` of rank 1, with at least ``least`` entries, ready to be indexed."""
    return replicated(_as_rank_one(as_numbers(values, name, integer), name, least))


def _as_rank_one(values: Numbers, name: str, least: int) -> Numbers:
    if values.ndim != 1:
        raise ValueError(
            f"{name} must be a vector, got shape {values.shape}. Use jax.vmap for a "
            "batch, or .ravel() for a column."
        )
    as_size(len(values), f"The length of {name}", least=least)
    return values


def as_scalar(value: Unchecked, name: str, integer: bool = False) -> Numbers:
    """`as_numbers` of rank 0."""
    value = as_numbers(value, name, integer)
    if value.ndim != 0:
        raise ValueError(
            f"{name} must be a scalar, got shape {value.shape}. Use jax.vmap to try "
            "several values."
        )
    return value


def is_given(option: object, name: str, arguments: str) -> bool:
    """Whether an optional function of these arguments is there."""
    if option is None:
        return False
    if not callable(option):
        raise TypeError(f"{name} must be a function or None, got {option!r}.")
    require_arguments(option, name, arguments)
    return True


def require_arguments(function: Callable[..., object], name: str, arguments: str) -> None:
    """Demands that a function can be called with these, if it tells its signature."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments.split(","))
    except TypeError:
        raise TypeError(
            f"{name} is called as {name}({arguments}), but takes {signature}."
        ) from None


def in_range(index: Numbers, name: str, size: int, start: Array | int = 0) -> Array:
    """Indices below ``size``, as int32. Traced ones out of range are clipped."""
    last = min(size - 1, jnp.iinfo(index.dtype).max) if index.size else 0
    subject = f"{name}[{{index}}] is out of range: with {size} particles it"
    values = readable(index)
    require(
        lambda: (values >= 0) & (values <= last),
        f"{subject if index.ndim else name} must be between 0 and {size - 1}.",
        start,
    )
    index = index.clip(0, last) if is_traced(index) else index
    return index if index.dtype == jnp.int32 else index.astype(jnp.int32)


def as_log_weights(
    log_weights: ArrayLike, axis_name: Hashable = None, name: str = "log_weights"
) -> tuple[Array, Offset]:
    """Log-weights as float32 or float64, and the offset that was taken out of them.

    The offset is 0 unless converting the values as they are would lose digits.
    ``axis_name`` says that they are one device's part, in ``shard_map``.
    """
    if isinstance(log_weights, Array) and log_weights.dtype == np.float32:
        return _as_rank_one(log_weights, name, least=1), 0.0
    values = as_numbers(log_weights, name, masked=-np.inf)
    values = _as_rank_one(values, name, least=1)
    if axis_name is not None and is_traced(values) and _is_integer(values):
        return _from_integers(values, lax.pmax(jnp.max(values), axis_name))
    with jax.ensure_compile_time_eval():
        if not isinstance(values, Array):
            return _from_host(values)
        if _is_integer(values):
            return _from_integers(values, jnp.max(values))
        return (values.astype(jnp.float32) if values.itemsize < 4 else values), 0.0


def plus_offset(log_weights: Array, offset: Offset) -> Array:
    """Puts back what `as_log_weights` took out. A plain call is spared adding 0."""
    return log_weights + offset if isinstance(offset, Array) or offset else log_weights


def _is_integer(values: Array) -> bool:
    return jnp.issubdtype(values.dtype, jnp.integer)


def _from_integers(values: Array, top: Array) -> tuple[Array, Array]:
    gap = (top - values).view(f"uint{8 * values.dtype.itemsize}")
    return -gap.astype(jnp.float32), top.astype(jnp.float32)


def _from_host(values: np.ndarray) -> tuple[Array, float]:
    dtype = np.float32 if values.itemsize <= 4 else jax.dtypes.canonicalize_dtype(float)
    long = values.dtype.kind in "iu" or values.itemsize > 8
    wide, offset = values.astype(np.longdouble if long else float), 0
    finite = wide[np.isfinite(wide)]
    with np.errstate(over="ignore"):
        if np.any(finite.astype(dtype) != finite):
            offset = finite.max()
        return jnp.asarray((wide - offset).astype(dtype)), float(offset)


def require_usable(log_weights: Array, axis_name: Hashable = None) -> Array:
    """Demands log-weights that define a distribution, with those along ``axis_name``."""
    if axis_name is None and not is_traced(log_weights) and _is_usable(log_weights):
        return log_weights
    start: Array | int = 0
    highest = checked = log_weights
    if axis_name is not None:
        start = lax.axis_index(axis_name) * len(log_weights)
        highest = lax.all_gather(jnp.max(lax.stop_gradient(log_weights)), axis_name)
    checked = require(
        lambda: ~jnp.isnan(log_weights),
        "log_weights[{index}] is NaN. Use -inf for a particle of weight zero.",
        start,
        of=checked,
    )
    checked = require(
        lambda: log_weights != jnp.inf,
        "log_weights[{index}] is +inf. Weights must be finite; look for an overflow.",
        start,
        of=checked,
    )
    return require(
        lambda: jnp.any(highest != -jnp.inf),
        "There is no positive weight: all log_weights are -inf. At least one particle "
        "must be possible.",
        of=checked,
    )


def _is_usable(log_weights: Array) -> bool:
    """All three demands of `require_usable` on concrete values, in one pass."""
    values = readable(log_weights)
    if isinstance(values, np.ndarray):
        return math.isfinite(values.max())
    with jax.ensure_compile_time_eval():
        return bool(_is_usable_on_device(values))


@jax.jit
def _is_usable_on_device(log_weights: Array) -> Array:
    return jnp.all(log_weights < jnp.inf) & jnp.any(log_weights > -jnp.inf)

"""Turns a data set into arrays and flags, or says why it cannot be used."""

import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxresample._checks import remedies
from jaxresample._checks.narrowing import narrowed, warn
from jaxresample._types import Data, Numbers, PyTree, Row, Unchecked
from jaxresample._xla.control import setting

_SCALARS = (bool, int, float, complex)
_JAX_TYPES = (Array, jax.ShapeDtypeStruct)


def as_rows(data: Unchecked, observed: Unchecked) -> tuple[Data, Array | None, int]:
    """A whole data set and its flags as arrays, and the number of rows."""
    data = as_columns(data, "data")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "data must be arrays that share a leading time axis, got shapes "
            f"{jax.tree.map(lambda leaf: list(leaf.shape), data)}. "
            + remedies.for_unequal_lengths(data)
        )
    (shape,) = lengths
    flags = None if observed is None else _as_flags(observed)
    if flags is not None and (
        flags.shape != shape or (flags.size and jnp.issubdtype(flags.dtype, jnp.inexact))
    ):
        raise ValueError(
            f"observed must be {shape[0]} booleans, one for each row of data, got "
            f"{flags.dtype} of shape {flags.shape}. {remedies.for_flags(flags, shape[0])}"
        )
    data, flags = jax.tree.map(jnp.asarray, _narrow_and_unmask(data, flags, "data", shape))
    return data, flags, shape[0]


def unmasked_rows(data: Unchecked) -> np.ndarray | None:
    """Which rows have no mask at all, or None if nothing is masked."""
    masked = [x for x in jax.tree.leaves(data) if np.ma.isMaskedArray(x) and x.ndim]
    if len({len(leaf) for leaf in masked}) != 1 or not any(map(np.ma.is_masked, masked)):
        return None
    return ~np.any([_rows_where(np.any, x, x.shape[:1]) for x in masked], 0)


def as_row(data_t: Unchecked, observed: Unchecked) -> tuple[Row, Array | None]:
    """One row of data and its flag, as `as_rows` would have them."""
    if observed is None and all(map(_needs_no_check, jax.tree.leaves(data_t))):
        return data_t, None
    flag = None if observed is None else _as_flags(observed)
    if flag is not None and flag.shape != ():
        raise ValueError(
            f"observed must be one flag for the row, got shape {flag.shape}. "
            "Use .all() to skip a row with any gap, or .any() and mask the gaps inside "
            "model.log_weight."
        )
    if isinstance(flag, np.ndarray) and flag.dtype.kind == "f" and flag not in (0, 1):
        raise ValueError(f"observed must be a boolean, got {flag}. Pass ~jnp.isnan(y).")
    return _narrow_and_unmask(_map_named(_as_leaf, data_t, "data_t"), flag, "data_t", ())


def as_columns(tree: Unchecked, name: str) -> PyTree:
    """A pytree of arrays, in which a list of numbers is one array. Masks stay on."""

    def is_column(node: Unchecked) -> bool:
        if not isinstance(node, list):
            return False
        leaves = jax.tree.leaves(node)
        return all(
            isinstance(x, numbers.Number) or not getattr(x, "ndim", 0) for x in leaves
        )

    def as_column(where: str, node: Unchecked) -> PyTree:
        if isinstance(node, list) and not is_column(node):
            _warn_if_rows(where, node)
            return [as_columns(x, f"{where}[{at}]") for at, x in enumerate(node)]
        return _as_array(where, node)

    return _map_named(as_column, tree, name, is_leaf=lambda node: type(node) is list)


def is_on_host(tree: PyTree) -> bool:
    """Whether a pytree holds anything but JAX's own arrays."""
    return not all(isinstance(x, _JAX_TYPES) for x in jax.tree.leaves(tree))


def on_device(tree: PyTree, name: str) -> PyTree:
    """The result of `as_columns` as JAX arrays, where no entry may be masked."""

    def convert(where: str, leaf: Numbers) -> Array:
        if np.ma.is_masked(leaf):
            raise ValueError(f"{where} has masked entries. Fill them, with .filled(value).")
        if isinstance(leaf, Array):
            return leaf
        return jnp.asarray(narrowed(np.asarray(_as_array(where, leaf)), where, series=True))

    return _map_named(convert, tree, name)


def _map_named(
    function: Callable[[str, Unchecked], PyTree],
    tree: PyTree,
    name: str,
    is_leaf: Callable[[PyTree], bool] | None = None,
) -> PyTree:
    def named(path: jax.tree_util.KeyPath, leaf: Unchecked) -> PyTree:
        return function(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(named, tree, is_leaf=is_leaf)


def _warn_if_rows(where: str, items: list[Unchecked]) -> None:
    shapes = [jax.tree.map(np.shape, item) for item in items]
    if all(shape == shapes[0] for shape in shapes):
        warn(
            f"{where} is a list of {len(items)} items of one shape, and is read as "
            f"{len(items)} separate series. If they are rows, pass np.stack(rows); if "
            "they are series, pass a tuple."
        )


def _needs_no_check(leaf: Unchecked) -> bool:
    """Whether JAX may take a leaf as it is. Asking first halves a small step's time."""
    small = isinstance(leaf, int | float | np.float32) and -(2**24) < leaf < 2**24
    return bool(small) or isinstance(leaf, _JAX_TYPES)


def _as_leaf(where: str, leaf: Unchecked) -> Numbers:
    """`_as_array`, but a Python scalar keeps its weak type."""
    if type(leaf) not in _SCALARS:
        return _as_array(where, leaf)
    narrowed(_as_array(where, leaf), where, series=False)
    return leaf


def _as_array(where: str, leaf: Unchecked) -> Numbers:
    """A JAX array as it is, and all else as a NumPy array of numbers."""
    if isinstance(leaf, _JAX_TYPES):
        return leaf
    items = jax.tree.leaves(leaf) if isinstance(leaf, list) else []
    if any(isinstance(item, jax.core.Tracer) for item in items):
        return jnp.asarray(leaf)
    if any(map(np.ma.isMaskedArray, items)):
        return np.ma.stack([_as_array(where, item) for item in leaf])
    remedies.refuse_dated_columns(where, leaf)
    try:
        values = leaf if np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    except ValueError:
        raise remedies.ragged(where) from None
    if values.dtype == object:
        return _from_objects(where, values)
    if not _is_numeric(values.dtype):
        raise remedies.not_numbers(where, values.dtype, values.dtype.kind)
    return values


def _is_numeric(dtype: np.dtype) -> bool:
    # NumPy counts a time span as an integer.
    return dtype.kind != "m" and (dtype == np.bool_ or jnp.issubdtype(dtype, jnp.number))


def _from_objects(where: str, values: np.ndarray) -> np.ndarray:
    """Numbers held as Python objects, as in a table with columns of several types."""
    filled = np.ma.filled(values, 0)
    for item in filled.flat:
        if np.ndim(item) and len({np.shape(other) for other in filled.flat}) > 1:
            raise remedies.ragged(where)
        if not isinstance(item, numbers.Number | np.bool_):
            dated = hasattr(item, "year") or hasattr(item, "days")
            kind = "V" if isinstance(item, dict) else np.asarray(item).dtype.kind
            raise remedies.not_numbers(where, repr(item), "M" if dated else kind)
    plain = np.array(filled.tolist())
    if plain.dtype == object:
        huge = all(isinstance(item, int) for item in filled.flat)
        if huge:
            raise ValueError(f"{where} holds an integer beyond 64 bits. Use a larger unit.")
        plain = plain.astype(float)
    return np.ma.array(plain, mask=values.mask) if np.ma.isMaskedArray(values) else plain


def _as_flags(observed: Unchecked) -> Numbers:
    flags = _as_array("observed", observed)
    flags = flags.filled(0) if np.ma.isMaskedArray(flags) else flags
    known = flags.ndim and not isinstance(flags, jax.core.Tracer | jax.ShapeDtypeStruct)
    if known and flags.dtype.kind in "iu" and not np.isin(flags, (0, 1)).all():
        warn(
            "observed holds integers other than 0 and 1, and each counts as true. It is a "
            "flag for each row, not a list of rows: pass booleans."
        )
    return flags


def _narrow_and_unmask(
    data: PyTree, flags: Numbers | None, name: str, shape: tuple[int, ...]
) -> tuple[PyTree, Numbers | None]:
    """Narrows the data, and turns its masks into flags. ``shape`` is (T,) or ()."""
    flags = None if flags is None else flags.astype(bool)
    leaves = jax.tree.leaves(data)
    # Rows that the user has already flagged as missing may hold any mask.
    observed = np.ones(shape, bool)
    if any(map(np.ma.isMaskedArray, leaves)):
        if flags is not None and not isinstance(flags, jax.core.Tracer):
            observed = np.asarray(flags)
        present = ~np.all([_rows_where(np.all, leaf, shape) for leaf in leaves], 0)
        _map_named(lambda where, x: _refuse_mask(where, x, observed & present), data, name)
        flags = present if flags is None else flags & present

    def convert(where: str, leaf: Numbers) -> Numbers:
        if not isinstance(leaf, np.ndarray):
            return leaf
        if not np.ma.is_masked(leaf):
            return narrowed(np.asarray(leaf), where, series=bool(shape))
        masked = np.ma.getmaskarray(leaf)
        plain = np.ma.getdata(leaf)
        kept = plain[~_rows_where(np.any, leaf, shape)]
        dtype = narrowed(kept, where, series=True).dtype
        # NaN makes a model that reads a missing row fail openly, but trips debug_nans.
        blank = masked & observed.reshape(shape + (1,) * (leaf.ndim - len(shape)))
        has_nan = dtype.kind in "fc" and not setting("debug_nans")
        values = np.where(blank, np.nan, plain) if has_nan else plain
        with np.errstate(over="ignore"):
            return values.astype(dtype)

    return _map_named(convert, data, name), flags


def _rows_where(
    reduce: Callable[..., np.ndarray], leaf: Numbers, shape: tuple[int, ...]
) -> np.ndarray:
    """Whether all, or any, of each row of a leaf is masked."""
    if not np.ma.isMaskedArray(leaf):
        return np.zeros(shape, bool)
    return reduce(np.ma.getmaskarray(leaf), tuple(range(len(shape), leaf.ndim)))


def _refuse_mask(where: str, leaf: Numbers, used: np.ndarray) -> None:
    partly = _rows_where(np.any, leaf, used.shape) & used
    if np.any(partly):
        row = f" in row {np.argmax(partly)}" if used.ndim else ""
        raise ValueError(
            f"{where} is masked{row}, but the rest of that row is not. To skip such rows, "
            "flag them as false in observed. To use the rest, pass .filled(np.nan) and "
            "mask the NaN inside model.log_weight."
        )

"""What to tell a user whose data cannot be used, for the form that it came in."""

import jax

from jaxresample._types import Data, Numbers, Unchecked

_PAD_SERIES = (
    "pad them to one length, stack them, and use jax.vmap with each one's length as "
    "num_rows."
)


def frame_remedy(data: Unchecked) -> str | None:
    """How to read columns by name, if the data holds a pandas or a polars table."""
    for leaf in jax.tree.leaves(data):
        classes = {(c.__module__.partition(".")[0], c.__name__) for c in type(leaf).__mro__}
        for library in ("pandas", "polars"):
            if (library, "DataFrame") in classes:
                return (
                    f"A {library} DataFrame reaches the model as an array, with no column "
                    "names. To read columns by name, pass "
                    "{name: table[name] for name in table.columns}."
                )
        if ("pandas", "Series") in classes and all(isinstance(x, str) for x in leaf.index):
            return (
                "A pandas Series reaches the model as an array, with no labels. To read "
                "its entries by name, pass row.to_dict()."
            )
    return None


def for_unequal_lengths(data: Data) -> str:
    """The remedy for arrays that share no time axis."""
    constants = "Let the model close over constants"
    leaves = jax.tree.leaves(data)
    if not leaves or not all(leaf.ndim for leaf in leaves):
        return f"{constants}; with no data, pass jnp.arange(num_steps)."
    series = f"For separate series of different lengths, {_PAD_SERIES}"
    return series if isinstance(data, list) else f"{constants}. {series}"


def ragged(where: str) -> ValueError:
    """The error for nested lists that make no array."""
    return ValueError(
        f"{where} has items of different lengths. If they are separate series, "
        f"{_PAD_SERIES} If they are rows, pad them and mask the padding inside "
        "model.log_weight."
    )


def for_flags(flags: Numbers, num_rows: int) -> str:
    """The remedy for an ``observed`` that is not one boolean for each row."""
    if flags.shape == (num_rows,):
        return (
            "Cast flags of 0 and 1 with .astype(bool). If these are the observations, "
            "with gaps stored as NaN, pass ~jnp.isnan(y)."
        )
    if flags.shape[:1] == (num_rows,):
        axes = 1 if flags.ndim == 2 else tuple(range(1, flags.ndim))
        return (
            f"Use .all({axes}) to skip each row with any gap, or .any({axes}) and mask the "
            "gaps inside model.log_weight."
        )
    return "Give each row its flag, not a list of rows. For a batch, use jax.vmap."


def refuse_dated_columns(where: str, table: Unchecked) -> None:
    """Refuses a polars table with dates, which NumPy would be given as plain numbers."""
    if type(table).__module__.partition(".")[0] == "polars":
        for dtype in getattr(table, "dtypes", ()):
            if dtype.is_temporal():
                raise not_numbers(where, f"a column of {dtype}", "M")


def not_numbers(where: str, found: object, kind: str) -> TypeError:
    """The error for values of this NumPy ``kind``."""
    if kind in "Mm":
        remedy = 'Turn dates into numbers, as in (t - t[0]) / np.timedelta64(1, "D").'
    elif kind in "UST":
        remedy = (
            'Turn text into numbers: pd.to_numeric(text, errors="coerce") reads figures, '
            "and np.unique(labels, return_inverse=True) codes labels."
        )
    elif where == "observed":
        remedy = "Make each flag true or false, as with .fillna(False)."
    elif kind == "V":
        remedy = "Pass records as a dict with one array for each field."
    else:
        remedy = "Store a gap as NaN, and flag its row as false in observed."
    return TypeError(f"{where} must hold numbers, got {found}. {remedy}")

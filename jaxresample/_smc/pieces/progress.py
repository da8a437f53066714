"""``progress=``: a tqdm bar, which the compiled loop advances through a callback."""

import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    from tqdm import tqdm

# Is called with the number of rows done, from 1 up to their total. It ignores a 0.
Progress = Callable[[Array], None]

# A callback can take nearly a millisecond, so a long run reports only some rows.
_REPORTS = 50
# The open bar for each total. The compiled program holds none, so it can be run again.
_bars: dict[int, "tqdm"] = {}


def progress_bar(wanted: bool, total: int) -> Progress:
    """Gives the piece that reports how many of ``total`` rows are done."""
    if not wanted or not total:
        return lambda done: None
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs the tqdm package: pip install tqdm.")
    return lambda done: _report(done, total)


@jax.jit(static_argnames="total")
def _report(done: Array, total: int) -> None:
    due = (done > 0) & ((done == 1) | (done % -(-total // _REPORTS) == 0) | (done == total))
    lax.cond(due, lambda: jax.debug.callback(_show, done, total), lambda: None)


def _show(rows_done: np.ndarray, all_rows: np.ndarray) -> None:
    from tqdm.auto import tqdm

    done, total = int(rows_done), int(all_rows)
    # An interrupted run leaves its bar open.
    if done == 1 and total in _bars:
        _bars.pop(total).close()
    if total not in _bars:
        _bars[total] = tqdm(total=total, initial=done, unit="row")
    _bars[total].update(done - _bars[total].n)
    if done == total:
        _bars.pop(total).close()

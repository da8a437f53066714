"""``progress=``: a tqdm bar, which the compiled loop advances through a callback."""

import importlib.util
import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array, lax

from jaxresample._xla.jaxprs import with_reusable_callback

if TYPE_CHECKING:
    from tqdm import tqdm

# Is called with the number of rows done, from 1 up to their total. It ignores a 0.
Progress = Callable[[Array], None]

# A callback can take nearly a millisecond, so a long run reports only some rows.
_REPORTS = 50
# The open bars, newest first. A compiled program holds none, so it can be run again.
_bars: list["tqdm"] = []
_lock = threading.Lock()


def progress_bar(wanted: bool, total: int, unit: str = "row") -> Progress:
    """Gives the function that reports how many of ``total`` rows are done."""
    if not wanted or not total:
        return lambda done: None
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs the tqdm package: pip install tqdm.")
    return lambda done: _report(done, total, unit)


@jax.jit(static_argnames=("total", "unit"))
@with_reusable_callback
def _report(done: Array, total: int, unit: str) -> None:
    due = (done > 0) & ((done == 1) | (done % -(-total // _REPORTS) == 0) | (done == total))
    show = partial(_show, unit)
    lax.cond(due, lambda: jax.debug.callback(show, done, total), lambda: None)


def _show(unit: str, rows_done: np.ndarray, all_rows: np.ndarray) -> None:
    from tqdm.auto import tqdm

    done, total = int(rows_done), int(all_rows)
    with _lock:
        # Runs of one length report the same counts, so a run's bar is the nearest behind.
        behind = [bar for bar in _bars if bar.total == total and bar.n < done]
        if behind:
            bar = max(behind, key=lambda bar: bar.n)
            bar.update(done - bar.n)
        else:
            bar = tqdm(total=total, initial=done, unit=unit)
            _bars.insert(0, bar)
        if done == total:
            _bars[:] = [other for other in _bars if other is not bar]
            bar.close()

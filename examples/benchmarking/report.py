"""What a run was asked for, and its output: Markdown tables and a plot."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from benchmarking.resamplers import PEERS, US
from benchmarking.timing import Timing

# Timings by row, then by number of particles, then by library.
Results = dict[str, dict[int, dict[str, Timing]]]


class Options(NamedTuple):
    """The command line. Rows and sizes that are None leave each section its own."""

    peers: list[str]
    rounds: int
    rows: list[str] | None
    sizes: list[int] | None
    huge: int | None

    def choose(self, rows: Iterable[str]) -> list[str]:
        """Those of a section's rows that were asked for."""
        return [row for row in rows if self.rows is None or row in self.rows]


def table(caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Prints a Markdown table, unless it has no rows."""
    if not rows:
        return
    lines = [[cell(value) for value in line] for line in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rules = [
        "-" * (width - 1)
        + (":" if any(isinstance(v, int | float) for v in column) else "-")
        for width, column in zip(widths, zip(*rows, strict=True), strict=True)
    ]
    lines.insert(1, rules)
    print(f"{caption}\n")
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def plot(results: Results, path: Path) -> None:
    """Draws time against size, with a panel for each row and a line for each library."""
    columns = min(len(results), 5)
    shape = math.ceil(len(results) / columns), columns
    figure = Figure((max(7, 3.2 * columns), 3 * shape[0] + 1), layout="constrained")
    colours = {US: "black"} | {peer: f"C{at}" for at, peer in enumerate(PEERS)}
    lines = {}
    for at, (row, by_size) in enumerate(results.items(), 1):
        axes, sizes = figure.add_subplot(*shape, at), sorted(by_size)
        for library, marker in zip(colours, "os^v<DPX", strict=True):
            if library in by_size[sizes[0]]:
                times = [by_size[size][library].nanoseconds for size in sizes]
                (lines[library],) = axes.loglog(
                    sizes, times, marker=marker, color=colours[library]
                )
        axes.set_title(row)
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.12)
        axes.grid(alpha=0.3)
    figure.supxlabel("particles")
    figure.supylabel("ns per particle (lower is faster)")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=columns + 3)
    figure.savefig(path, dpi=110)


def cell(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

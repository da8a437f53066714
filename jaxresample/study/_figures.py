"""The paper's figures: bias, MSE, shortened chains, time and the fastest scheme."""

import math

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from jaxresample.study._evidence import Evidence
from jaxresample.study._methods import BY_DIVISOR, METHODS, SHORTENED_Y, of_kind
from jaxresample.study._results import Row
from jaxresample.study._speed_claims import CONTESTS, MARKS, Decision, decide

LABELS = {"bias_share": "squared bias / MSE", "mse": "MSE / N", "seconds": "seconds"}


def bias(evidence: Evidence) -> Figure:
    """The squared bias as a share of the MSE, for each scheme."""
    figure, panels = _per_scheme(evidence, "bias_share", "Bias")
    for axes in panels.values():
        _floor(axes, evidence)
    return _finish(figure)


def mse(evidence: Evidence) -> Figure:
    """The MSE per particle for each scheme, with its exact value where that is known."""
    figure, panels = _per_scheme(evidence, "mse", "Mean squared error")
    for name, axes in panels.items():
        if METHODS[name].theory:
            style = {"linestyle": "", "marker": "+", "markersize": 7, "color": "black"}
            _line(axes, evidence.rows(name), "mse_theory", label="exact", **style)
    return _finish(figure)


def time(evidence: Evidence) -> Figure:
    """The time to permuted ancestors for each scheme, beside ESS and sorting."""
    figure, panels = _per_scheme(evidence, "seconds", "Time to a permuted ancestry vector")
    for axes in panels.values():
        for name, dashes in ("sort", "--"), ("ess", ":"):
            if rows := evidence.rows(name):
                rows = evidence.rows(name, y=rows[0].y)
                _line(axes, rows, "seconds", label=name, color="grey", linestyle=dashes)
    return _finish(figure)


def metropolis(evidence: Evidence) -> Figure:
    """Bias, MSE and time of Metropolis with B* / C steps."""
    lines = {c: evidence.rows(name, y=SHORTENED_Y) for c, name in BY_DIVISOR.items()}
    if not any(lines.values()):
        return _blank(f"Metropolis was not run at y = {SHORTENED_Y:g}.")
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    figure.suptitle(f"Metropolis with B = B* / C steps, at y = {SHORTENED_Y:g}")
    for axes, column in zip(figure.subplots(1, 3, sharex=True), LABELS, strict=True):
        for index, (c, rows) in enumerate(lines.items()):
            if rows:
                label = f"C = {c} (B = {rows[0].num_steps})"
                _line(axes, rows, column, label=label, color=f"C{index}", marker="o")
        if rows := evidence.rows("multinomial", y=SHORTENED_Y):
            _line(axes, rows, column, label="multinomial", color="grey", linestyle=":")
        _scales(axes, evidence, column)
        axes.set(xlabel="N", ylabel=LABELS[column])
    _floor(figure.axes[0], evidence)
    return _finish(figure)


def _blank(reason: str) -> Figure:
    """Stands in for a figure that has no data."""
    figure = Figure(figsize=(6, 0.8))
    figure.text(0.5, 0.5, reason, ha="center", va="center")
    return figure


def _per_scheme(
    evidence: Evidence, column: str, title: str
) -> tuple[Figure, dict[str, Axes]]:
    names = evidence.present(of_kind("baseline", "scheme", "weighted"))
    if not names:
        return _blank("No scheme was run."), {}
    width = min(4, len(names))
    height = math.ceil(len(names) / width)
    figure = Figure(figsize=(max(6, 2.8 * width), 1 + 2.2 * height), layout="constrained")
    figure.suptitle(title)
    figure.supylabel(LABELS[column], fontsize="medium")
    panels: dict[str, Axes] = {}
    for index, name in enumerate(names):
        first = panels.get(names[0])
        axes = panels[name] = figure.add_subplot(height, width, index + 1, sharey=first)
        for y in evidence.ys:
            if rows := evidence.rows(name, y=y):
                color = colormaps["viridis"](0.85 * (1 - y / 4))
                style = {"color": color, "linewidth": 1 + y / 4, "marker": "o"}
                _line(axes, rows, column, label=f"y = {y:g}", **style)
        axes.set_title(name, fontsize="medium")
        axes.set_xlabel("N" if index + width >= len(names) else "")
        axes.tick_params(labelleft=index % width == 0)
        if METHODS[name].kind == "baseline":
            axes.set_facecolor("#fbf1e6")
        _scales(axes, evidence, column)
    return figure, panels


def _line(axes: Axes, rows: list[Row], column: str, **style: object) -> None:
    sizes = [math.log2(row.num_particles) for row in rows]
    lone = {"marker": "_", "markersize": 12} if len(rows) == 1 else {}
    style = (lone if lone and "marker" not in style else {"markersize": 3}) | style
    [line] = axes.plot(sizes, [getattr(row, column) for row in rows])
    line.set(**style)


def _scales(axes: Axes, evidence: Evidence, column: str) -> None:
    axes.set_xlim(math.log2(evidence.sizes[0]) - 1, math.log2(evidence.sizes[-1]) + 1)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"$2^{{{x:.0f}}}$"))
    axes.set_yscale("log")
    if column != "seconds":
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.minorticks_off()
    axes.grid(alpha=0.25)


def _floor(axes: Axes, evidence: Evidence) -> None:
    draws = next(iter(evidence.cells.values())).draws
    axes.axhline(1 / draws, label=f"floor, 1 / {draws}", color="crimson", ls="--", lw=1)
    # Some room around the floor keeps mere noise from filling the panel.
    axes.update_datalim([(0, 0.5 / draws), (0, 4 / draws)], updatex=False)
    axes.autoscale(axis="y")


def _finish(figure: Figure) -> Figure:
    entries = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    if entries:
        columns = int(figure.get_figwidth() / 1.5)
        figure.legend(
            handles=[entries[label] for label in sorted(entries, key=str)],
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )
    return figure


def decisions(evidence: Evidence) -> Figure:
    """One decision matrix for each contest."""
    names = evidence.present(of_kind("scheme"))
    if not names:
        return _blank("No unweighted scheme was run.")
    figure = Figure(figsize=(12, 2.2 + 0.33 * len(evidence.sizes)), layout="constrained")
    figure.suptitle(f"The fastest scheme\n({MARKS})", fontsize="medium")
    for axes, title in zip(figure.subplots(1, 3, sharey=True), CONTESTS, strict=True):
        _matrix(axes, evidence, decide(evidence, CONTESTS[title]))
        axes.set_title(title, fontsize="medium")
    figure.axes[0].set_ylabel("N")
    handles = [
        Patch(label=name, color=_scheme_color(name), alpha=0.55, lw=0) for name in names
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=9, frameon=False)
    return figure


def _matrix(
    axes: Axes, evidence: Evidence, fastest: dict[tuple[int, float], Decision]
) -> None:
    for (size, y), (name, _, marks) in fastest.items():
        column, row = evidence.ys.index(y), evidence.sizes.index(size)
        corner = column - 0.5, row - 0.5
        axes.add_patch(
            Rectangle(corner, 1, 1, fc=_scheme_color(name), alpha=0.55, ec="white")
        )
        axes.text(column, row, name[:4] + marks, ha="center", va="center", fontsize="small")
    axes.set_xticks(range(len(evidence.ys)), [f"{y:g}" for y in evidence.ys])
    powers = [f"$2^{{{size.bit_length() - 1}}}$" for size in evidence.sizes]
    axes.set_yticks(range(len(powers)), powers)
    axes.set(
        xlabel="y", xlim=(-0.5, len(evidence.ys) - 0.5), ylim=(-0.5, len(powers) - 0.5)
    )


def _scheme_color(name: str) -> str:
    return f"C{of_kind('scheme').index(name)}"

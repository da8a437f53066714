"""The decision matrices: the fastest scheme at each N and y."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from jaxresample.study._evidence import TIE, Evidence
from jaxresample.study._figures import blank
from jaxresample.study._methods import ALTERNATIVES, METHODS, STANDARD, of_kind

# The baselines are unsound and weighted draws do another job, so neither competes.
CONTESTS = {
    "The paper's five schemes": STANDARD + ALTERNATIVES,
    "All unweighted schemes": tuple(of_kind("scheme")),
    "Unbiased unweighted schemes": tuple(
        name for name in of_kind("scheme") if not METHODS[name].biased
    ),
}
KEY = (
    f"~ the runner-up is within {TIE - 1:.0%};  * a scheme that ran in other cells "
    "did not run in this one"
)


class Decision(NamedTuple):
    """The fastest scheme of one cell."""

    scheme: str
    seconds: float
    marks: str  # as in KEY


def decide(evidence: Evidence, schemes: Sequence[str]) -> dict[tuple[int, float], Decision]:
    """The fastest of the schemes at each (N, y) where any was measured."""
    entrants, decisions = evidence.present(schemes), {}
    for size in evidence.sizes:
        for y in evidence.ys:
            if ranking := evidence.ranking(entrants, size, y):
                best, *rest = ranking
                tied = bool(rest) and rest[0].seconds <= TIE * best.seconds
                marks = "~" * tied + "*" * (len(ranking) < len(entrants))
                decisions[size, y] = Decision(best.scheme, best.seconds, marks)
    return decisions


def matrices(evidence: Evidence) -> Figure:
    """One decision matrix for each contest."""
    names = evidence.present(of_kind("scheme"))
    if not names:
        return blank("No unweighted scheme was run.")
    figure = Figure(figsize=(12, 2.2 + 0.33 * len(evidence.sizes)), layout="constrained")
    figure.suptitle(f"The fastest scheme\n({KEY})", fontsize="medium")
    for axes, title in zip(figure.subplots(1, 3, sharey=True), CONTESTS, strict=True):
        _matrix(axes, evidence, decide(evidence, CONTESTS[title]))
        axes.set_title(title, fontsize="medium")
    figure.axes[0].set_ylabel("N")
    handles = [Patch(label=name, color=_color(name), alpha=0.55, lw=0) for name in names]
    figure.legend(handles=handles, loc="outside lower center", ncols=9, frameon=False)
    return figure


def _matrix(
    axes: Axes, evidence: Evidence, decisions: dict[tuple[int, float], Decision]
) -> None:
    for (size, y), (name, _, marks) in decisions.items():
        column, row = evidence.ys.index(y), evidence.sizes.index(size)
        corner = column - 0.5, row - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fc=_color(name), alpha=0.55, ec="white"))
        axes.text(column, row, name[:4] + marks, ha="center", va="center", fontsize="small")
    axes.set_xticks(range(len(evidence.ys)), [f"{y:g}" for y in evidence.ys])
    powers = [f"$2^{{{size.bit_length() - 1}}}$" for size in evidence.sizes]
    axes.set_yticks(range(len(powers)), powers)
    axes.set(
        xlabel="y", xlim=(-0.5, len(evidence.ys) - 0.5), ylim=(-0.5, len(powers) - 0.5)
    )


def _color(name: str) -> str:
    return f"C{of_kind('scheme').index(name)}"

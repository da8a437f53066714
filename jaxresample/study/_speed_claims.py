"""The fastest scheme of each cell, and the paper's claims on time (section 3.4)."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxresample.study._evidence import TIE, Evidence, Finding, power, untested
from jaxresample.study._methods import ALTERNATIVES, METHODS, SHORTENED_Y, STANDARD, of_kind

# With fewer particles, much of the time is the cost of calling a compiled program.
BUSY = 2**14
# A time that changes by more than this factor with y depends on y.
SENSITIVE = 1.5

# The baselines are unsound and weighted draws do another job, so neither competes.
CONTESTS = {
    "The paper's five schemes": STANDARD + ALTERNATIVES,
    "All unweighted schemes": tuple(of_kind("scheme")),
    "Unbiased unweighted schemes": tuple(
        name for name in of_kind("scheme") if not METHODS[name].biased
    ),
}
MARKS = (
    f"~ the runner-up is within {TIE - 1:.0%};  * a scheme that ran in other cells "
    "did not run in this one"
)


class Decision(NamedTuple):
    """The fastest scheme of one cell."""

    scheme: str
    seconds: float
    marks: str  # as in MARKS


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


def paper_claims(evidence: Evidence) -> list[Finding]:
    """What the paper says of time, against these results."""
    return [
        *(depends_on_y(evidence, name) for name in STANDARD + ALTERNATIVES),
        linear_in_steps(evidence),
        systematic_overall(evidence),
        alternatives_win(evidence),
    ]


def depends_on_y(evidence: Evidence, name: str) -> Finding:
    expected = name in ALTERNATIVES
    claim = f"The time of `{name}` {'grows with' if expected else 'does not depend on'} y."
    spans = [evidence.rows(name, size) for size in evidence.sizes if size >= BUSY]
    spans = [rows for rows in spans if rows and rows[-1].y - rows[0].y >= 3]
    if not spans:
        return untested(claim, f"values of y at least 3 apart, at N >= {power(BUSY)}")
    first, *_, last = spans[-1]
    ratio = last.seconds / first.seconds
    return Finding(
        claim,
        f"At N = {power(last.num_particles)} it takes {ratio:.2f} times as long at "
        f"y = {last.y:g} as at y = {first.y:g}.",
        ratio > SENSITIVE if expected else 1 / SENSITIVE <= ratio <= SENSITIVE,
    )


def linear_in_steps(evidence: Evidence) -> Finding:
    claim = "The time of `metropolis` is about proportional to B."
    names = "metropolis", "metropolis_c8"
    sizes = [n for n, y in evidence.shared(names) if y == SHORTENED_Y and n >= BUSY]
    if not sizes:
        return untested(claim, f"B* and B* / 8 at y = 4 and N >= {power(BUSY)}")
    full, short = (evidence.cells[name, sizes[-1], SHORTENED_Y] for name in names)
    ratio = full.seconds / short.seconds
    return Finding(
        claim,
        f"At N = {power(sizes[-1])}, {full.num_steps} steps take {ratio:.1f} times as "
        f"long as {short.num_steps}.",
        8 / SENSITIVE <= ratio <= 8 * SENSITIVE,
    )


def systematic_overall(evidence: Evidence) -> Finding:
    claim = "Of the paper's five schemes, `systematic` is a good choice overall."
    cells = evidence.shared(STANDARD)
    if not cells or len(evidence.present(ALTERNATIVES)) < 2:
        return untested(claim, "all five schemes")
    lags = [
        evidence.cells["systematic", size, y].seconds
        / evidence.ranking(STANDARD + ALTERNATIVES, size, y)[0].seconds
        for size, y in cells
    ]
    good = sum(lag <= TIE for lag in lags)
    return Finding(
        claim,
        f"It is fastest or tied in {good} of {len(cells)} cells. At worst it takes "
        f"{max(lags):.2f} times as long as the fastest.",
        2 * good >= len(cells),
    )


def alternatives_win(evidence: Evidence) -> Finding:
    claim = (
        "`metropolis` or `rejection` is fastest over a sizeable region, above all at low y."
    )
    cells = evidence.shared(STANDARD)
    if not any(y <= 1 for _, y in evidence.shared(STANDARD + ALTERNATIVES)):
        return untested(claim, "all five schemes at y <= 1")
    wins = [
        y
        for size, y in cells
        if (chains := evidence.ranking(ALTERNATIVES, size, y))
        and TIE * chains[0].seconds < evidence.ranking(STANDARD, size, y)[0].seconds
    ]
    low = sum(y <= 2 for y in wins)
    return Finding(
        claim,
        f"One of them beats all three standard schemes by more than a tie in {len(wins)} "
        f"of {len(cells)} cells, {low} of them at y <= 2.",
        10 * len(wins) >= len(cells) and 2 * low > len(wins),
    )

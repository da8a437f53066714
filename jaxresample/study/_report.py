"""Writing report.md and its figures, from saved rows alone."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxresample.study import _accuracy_claims, _figures, _speed_claims
from jaxresample.study._evidence import Evidence, Finding, power
from jaxresample.study._methods import METHODS
from jaxresample.study._results import Row

FIGURES = {
    "bias": (_figures.bias, "Squared bias as a share of the MSE"),
    "mse": (_figures.mse, "MSE per particle"),
    "metropolis": (_figures.metropolis, "Metropolis with shortened chains"),
    "time": (_figures.time, "Time to a permuted ancestry vector"),
    "decisions": (_figures.decisions, "The fastest scheme at each N and y"),
}


def write_report(rows: Sequence[Row], directory: Path) -> Path:
    """Writes the five figures and the report, and returns the report's path."""
    evidence = Evidence(rows)
    for name, (draw, _) in FIGURES.items():
        draw(evidence).savefig(directory / f"{name}.png", dpi=110)
    path = directory / "report.md"
    path.write_text(report(rows), encoding="utf-8")
    return path


def report(rows: Sequence[Row]) -> str:
    """The report as Markdown."""
    evidence, run = Evidence(rows), rows[0]
    claims = _accuracy_claims.paper_claims(evidence) + _speed_claims.paper_claims(evidence)
    checks = _accuracy_claims.library_checks(evidence)
    sets = sorted({row.weight_sets for row in evidence.cells.values()}) or [0]
    blocks = [
        "# Resampling study",
        f"Preset `{run.preset}` on {run.device}, with JAX {run.jax_version} and "
        f"jaxresample {run.jaxresample_version}. Cells measured: {len(evidence.cells)}. "
        f"Weight sets in a cell: {' to '.join(map(str, sorted({sets[0], sets[-1]})))}. "
        f"Draws from each set: K = {run.draws}.",
        "## Summary",
        *_summary(claims, checks),
        "## The fastest scheme",
        "The fastest unbiased, unweighted scheme, and its time to a permuted ancestry "
        "vector. The weights are nearly even at y = 0 and very uneven at y = 4.",
        _fastest(evidence),
        f"Marks: {_speed_claims.MARKS}.",
        "## The paper's claims",
        "The paper is Murray, Lee and Jacob (2016). K unbiased draws leave a bias share "
        "of 1 / K, the floor. Names that end in `_float32` are the paper's own versions "
        "of the standard schemes; the rest are jaxresample's.",
        _findings(claims, "Agrees", "**Disagrees**"),
        "The study does not test what the paper says of CPU against GPU, of copying "
        "between them, of sorting the weights first, or of double precision.",
        "## Checks of jaxresample",
        _findings(checks, "Passes", "**Fails**"),
        "## Left out",
        _left_out(rows, evidence),
        "## Figures",
        "Systematic resampling scatters widely about the floor at every N, because "
        "each of its draws has a single random number. Tinted panels are the baselines.",
        *(f"![{caption}]({name}.png)" for name, (_, caption) in FIGURES.items()),
    ]
    return "\n\n".join(blocks) + "\n"


def _summary(claims: list[Finding], checks: list[Finding]) -> Iterable[str]:
    verdicts = [finding.holds for finding in claims]
    passed = sum(bool(finding.holds) for finding in checks)
    yield (
        f"This device agrees with {verdicts.count(True)} of the paper's {len(claims)} "
        f"claims and disagrees with {verdicts.count(False)}; the run leaves "
        f"{verdicts.count(None)} undecided. jaxresample passes {passed} of "
        f"{len(checks)} checks."
    )
    for heading, findings in ("It disagrees with:", claims), ("Failed checks:", checks):
        if wrong := [finding for finding in findings if finding.holds is False]:
            yield heading
            yield "\n".join(f"- *{claim}* {measured}" for claim, measured, _ in wrong)


def _findings(findings: list[Finding], yes: str, no: str) -> str:
    words = {True: yes, False: no, None: "Undecided"}
    lines = [(claim, measured, words[holds]) for claim, measured, holds in findings]
    return _table(("Claim", "Measured", "Verdict"), lines)


def _fastest(evidence: Evidence) -> str:
    schemes = _speed_claims.CONTESTS["Unbiased unweighted schemes"]
    entries = {
        cell: f"{name}{marks} {_duration(seconds)}"
        for cell, (name, seconds, marks) in _speed_claims.decide(evidence, schemes).items()
    }
    lines = [
        [power(size), *(entries.get((size, y), "") for y in evidence.ys)]
        for size in evidence.sizes
    ]
    return _table(["N", *(f"y = {y:g}" for y in evidence.ys)], lines if entries else [])


def _left_out(rows: Sequence[Row], evidence: Evidence) -> str:
    sizes = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.cell):
        if row.left_out:
            sizes[row.scheme, row.y, row.left_out].append(power(row.num_particles))
    lines = [
        (f"`{name}`", f"{y:g}", ", ".join(powers), reason)
        for (name, y, reason), powers in sorted(sizes.items())
    ]
    points = {row.cell[1:] for row in rows}
    for y in evidence.ys:
        if gaps := [power(size) for size in evidence.sizes if (size, y) not in points]:
            lines.append(("all", f"{y:g}", ", ".join(gaps), "not part of this run"))
    text = _table(("Scheme", "y", "N", "Why"), lines) if lines else "No cell was skipped."
    saved = {row.scheme for row in rows}
    if absent := [f"`{name}`" for name in METHODS if name not in saved]:
        text += f"\n\nNot in these results: {', '.join(absent)}."
    return text


def _duration(seconds: float) -> str:
    return f"{seconds * 1e6:.0f} us" if seconds < 1e-3 else f"{seconds * 1e3:.1f} ms"


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    if not lines:
        return "Nothing was measured for this table."
    rows = header, ["---"] * len(header), *lines
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)

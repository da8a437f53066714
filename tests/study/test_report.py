"""Verdicts follow the results: each flips when made-up results contradict its claim."""

import numpy as np
import pytest

from jaxresample.study import _accuracy_claims, _speed_claims
from jaxresample.study._evidence import Evidence, above_floor
from jaxresample.study._methods import METHODS
from jaxresample.study._plan import PRESETS, plan
from jaxresample.study._report import FIGURES, report
from jaxresample.study._results import Row

K = PRESETS["standard"].draws


def as_in_the_paper(cell):
    """A made-up row for a device that behaves as the paper's did."""
    name, size, y = cell[:3]
    method, row = METHODS[name], Row("made up", "0", "0", "standard", **cell._asdict())
    if cell.left_out:
        return row
    multiple = 4 if method.kind == "shortened" else 1
    exact = mse = {"stratified": 0.3, "systematic": 0.2, "rejection": 0.4 + y / 8}.get(
        name, 1
    )
    if method.kind == "baseline" and size >= 2**19:
        multiple, mse = (16, 1.5) if "serial" in name else (8, 1)
    cost = method.proposals(y) or {"systematic": 3}.get(name, 5)
    return row._replace(
        ess=size / 4,
        bias_share=multiple / K,
        mse=mse,
        mse_error=1e-3,
        mse_theory=exact,
        seconds=1e-9 * size * cost,
    )


ROWS = [as_in_the_paper(cell) for cell in plan(PRESETS["standard"], METHODS, "cpu")]


def verdicts(rows):
    evidence = Evidence(rows)
    findings = (
        _accuracy_claims.paper_claims(evidence)
        + _speed_claims.paper_claims(evidence)
        + _accuracy_claims.library_checks(evidence)
    )
    return {finding.claim: finding.holds for finding in findings}


def changed(name, **columns):
    return [row._replace(**columns) if row.scheme == name else row for row in ROWS]


def test_the_standard_grid_can_decide_every_claim():
    assert set(verdicts(ROWS).values()) == {True}
    assert "disagrees with 0; the run leaves 0 undecided" in report(ROWS)


@pytest.mark.parametrize(
    ("name", "columns", "claim"),
    [
        ("stratified_float32", {"bias_share": 1 / K}, "`stratified_float32` is sound"),
        ("systematic_float32", {"bias_share": 0.5}, "`systematic_float32` is sound"),
        ("multinomial_float32", {"bias_share": 0.9}, "The serial float32"),
        ("rejection", {"bias_share": 1.2 / K}, "`rejection` has no such"),
        ("metropolis", {"bias_share": 2 / K}, "At y = 4, B*"),
        ("metropolis_c2", {"bias_share": 1 / K}, "At y = 4, B*"),
        ("stratified", {"mse": 2}, "Stratified has a lower"),
        ("systematic", {"mse": 0.5}, "Stratified has a lower"),
        ("serial_multinomial_float32", {"mse": 1}, "Rounding raises"),
        ("rejection", {"mse": 0.4}, "As y grows"),
        ("rejection", {"seconds": 1}, "The time of `rejection`"),
        ("metropolis_c8", {"seconds": 1}, "The time of `metropolis` is about"),
        ("systematic", {"seconds": 1}, "Of the paper's five"),
        ("systematic", {"seconds": 1e-12}, "`metropolis` or `rejection`"),
        ("soft", {"bias_share": 1.2 / K}, "`soft` stays"),
        ("ssp", {"bias_share": np.nan}, "`ssp` stays"),
        ("multinomial", {"mse": 1.03}, "MSE / N of `multinomial`"),
    ],
)
def test_contrary_results_flip_the_verdict(name, columns, claim):
    rows = changed(name, **columns)
    assert [v for text, v in verdicts(rows).items() if text.startswith(claim)] == [False]
    assert f"- *{claim}" in report(rows).split("## The fastest scheme")[0]


def test_a_standard_scheme_that_slows_with_y_is_noticed():
    rows = [row._replace(seconds=row.seconds * (1 + row.y)) for row in ROWS]
    assert verdicts(rows)["The time of `stratified` does not depend on y."] is False


def test_missing_results_are_not_taken_for_agreement():
    assert set(verdicts([row for row in ROWS if row.scheme == "sort"]).values()) == {None}
    small = verdicts([row for row in ROWS if row.num_particles <= 2**16])
    assert {v for text, v in small.items() if "float32" in text or "such" in text} == {None}


def test_noise_is_not_taken_for_disagreement():
    for name, claim in ("systematic_float32",) * 2, ("metropolis_c2", "steps are enough"):
        found = verdicts(changed(name, bias_share=1.5 / K, ess=20))
        assert [holds for text, holds in found.items() if claim in text] == [None]


def test_the_report_lists_what_was_left_out():
    text = report([row for row in ROWS if row.scheme != "ssp"])
    assert "| `metropolis` | 4 | 2^18, 2^20, 2^22 | over the preset's work budget" in text
    assert "| all | 1 | 2^20, 2^22 | not part of this run |" in text
    assert "Not in these results: `ssp`." in text


def test_any_part_of_a_run_can_be_reported():
    rng = np.random.default_rng(0)
    parts = [[row for row in ROWS if row.left_out], ROWS[:1]]
    parts += [
        [row for row in ROWS if rng.random() < share] for share in (0.03, 0.2, 0.6) * 5
    ]
    for rows in parts:
        assert " nan" not in report(rows)


def test_noise_of_one_offset_is_not_called_bias():
    # Systematic's share is K uniforms' Watson statistic, scaled to a mean of 1 / K.
    u = np.sort(np.random.default_rng(0).random((2000, K)))
    gaps = u - (np.arange(K) + 0.5) / K
    shares = 12 * (K * gaps.var(axis=1) + 1 / (12 * K)) / K
    row = Evidence(ROWS).cells["systematic", 2**22, 0]._replace(weight_sets=1)
    # The limit allows a false alarm once in 8,000; two here would be as rare as 1 in 40.
    assert sum(above_floor([row._replace(bias_share=share)]) for share in shares) < 2
    assert shares.max() > 3 / K


def test_decisions_mark_ties_and_missing_rivals():
    evidence = Evidence(changed("ssp", seconds=1e-9 * 2**12 * 3.1))
    decisions = _speed_claims.decide(evidence, ["ssp", "systematic", "rejection"])
    assert decisions[2**12, 0][::2] == ("rejection", "")
    assert decisions[2**12, 4][::2] == ("systematic", "~")
    assert decisions[2**22, 4][::2] == ("ssp", "*")


def test_figures_plot_their_own_columns():
    evidence = Evidence(row for row in ROWS if row.scheme == "metropolis" and row.y == 4)
    rows = evidence.rows("metropolis")
    columns = {"bias": ["bias_share"], "mse": ["mse"], "time": ["seconds"]}
    for name, plotted in (
        columns | {"metropolis": ["bias_share", "mse", "seconds"]}
    ).items():
        for axes, column in zip(FIGURES[name][0](evidence).axes, plotted, strict=True):
            points = [[np.log2(row.num_particles), getattr(row, column)] for row in rows]
            np.testing.assert_allclose(axes.lines[0].get_xydata(), points)

"""Each example runs from another folder, and agrees with its independent answer.

Seeds are fixed, and the tolerances leave room for Monte Carlo error at these small sizes.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
# These compute for longer than they compile.
optimised = pytest.mark.optimised

EXAMPLES = Path(__file__).parents[2] / "examples"
ROW = re.compile(r"^(.+?) +(-?\d+\.\d{4}) +(-?\d+\.\d{4})", re.MULTILINE)


def launch(folder, name, *flags):
    command = [sys.executable, EXAMPLES / f"{name}.py", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1200)


@pytest.fixture
def run(tmp_path):
    """Runs an example, and gives its rows: the label, its answer, the independent one."""

    def rows(name, *flags, count):
        process = launch(tmp_path, name, *flags)
        assert process.returncode == 0, process.stderr
        assert "Warning" not in process.stderr
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        found = ROW.findall(process.stdout)
        assert len(found) == count, process.stdout
        return [(label, float(ours), float(exact)) for label, ours, exact in found]

    return rows


def test_nile(run):
    for scheme, ours, exact in run("nile", "--particles=20000", count=5):
        assert exact == -639.3007
        assert ours == pytest.approx(exact, abs=0.5), scheme


def test_own_scan(run):
    likelihood, level = run("own_scan", "--particles=20000", count=2)
    assert likelihood[1] == pytest.approx(likelihood[2], abs=0.5)
    assert level[1] == pytest.approx(level[2], abs=4)


@optimised
def test_maximum_likelihood(run):
    rows = run("maximum_likelihood", "--particles=3000", "--steps=200", count=5)
    (_, noise, exact_noise), (_, level, exact_level), (_, reached, best) = rows[::2]
    for _, error, exact_error in rows[1::2]:
        assert error == pytest.approx(exact_error, rel=0.3)
    assert noise == pytest.approx(exact_noise, rel=0.05)
    # The likelihood is flat in the level variance: its standard error here is about 6%.
    assert level == pytest.approx(exact_level, rel=0.3)
    assert reached == pytest.approx(best, abs=0.1)


def test_epidemic(run):
    guess, fit = run("epidemic", "--steps=30", "--pilot=500", "--tries=1", count=2)
    # At the fit, both estimates have an error below 0.2.
    assert fit[1] == pytest.approx(fit[2], abs=1)
    assert fit[2] > guess[2] + 1


@optimised
def test_an_error_bar_is_honest_or_infinite(tmp_path):
    hard = ["one-row", "never-resampled", "ring-40", "influenza-guess"]
    process = launch(tmp_path, "error_bars", "--runs=50", "--models", *hard)
    lines = [line.split() for line in process.stdout.splitlines()[1:]]
    assert [line[0] for line in lines] == hard, process.stderr
    # At least 9 runs in 10 are honest. Under 40 of 50 is a false alarm once in 100.
    assert [name for name, *_, honest, _ in lines if float(honest) < 0.8] == []


def test_stochastic_volatility(run):
    likelihood, *volatilities = run("stochastic_volatility", "--particles=20000", count=4)
    assert likelihood[1] == pytest.approx(likelihood[2], abs=0.4)
    for label, ours, exact in volatilities:
        assert ours == pytest.approx(exact, rel=0.04), label


@optimised
def test_logistic_regression(run):
    rows = run("logistic_regression", "--particles=1500", count=10)
    for (label, mean, fit), (_, deviation, error) in zip(
        rows[::2], rows[1::2], strict=True
    ):
        # The posterior is skewed, so its mean is not quite the maximum-likelihood fit.
        assert mean == pytest.approx(fit, abs=0.4 * error), label
        assert deviation == pytest.approx(error, rel=0.15), label


def assert_moments(rows, shift, ratio):
    """Rows of means and deviations agree, to within these shares of the deviation."""
    for (label, mean, exact), (_, deviation, spread) in zip(
        rows[::2], rows[1::2], strict=True
    ):
        assert mean == pytest.approx(exact, abs=shift * spread), label
        assert deviation == pytest.approx(spread, rel=ratio), label


def test_particle_gibbs(run):
    assert_moments(run("particle_gibbs", "--sweeps=1500", count=8), 0.3, 0.2)


def test_smoothing(run):
    assert_moments(run("smoothing", "--particles=20000", count=10), 0.2, 0.15)


@optimised
def test_pmmh(run):
    assert_moments(run("pmmh", "--chains=4", "--steps=600", count=4), 0.4, 0.3)


@pytest.mark.parametrize("flag", ["--particles=0", "--plot=missing/plot.png"])
def test_a_bad_flag_is_refused_before_any_work(tmp_path, flag):
    process = launch(tmp_path, "nile", flag)
    assert process.returncode == 2
    assert f"error: {flag.partition('=')[0]}" in process.stderr

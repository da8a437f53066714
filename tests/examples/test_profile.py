"""The profile likelihood example, against an exact interval and by its coverage."""

import importlib

import numpy as np
import pytest
from scipy.stats import norm

from tests.examples.test_examples import EXAMPLES, ROW, launch

pytestmark = pytest.mark.slow


@pytest.fixture
def adjust(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("profile_likelihood").adjust


@pytest.mark.optimised
def test_the_interval_is_near_the_exact_one(tmp_path):
    process = launch(tmp_path, "profile_likelihood", "--points=20", "--steps=20")
    assert process.returncode == 0 and "Warning" not in process.stderr, process.stderr
    assert (tmp_path / "profile_likelihood.png").read_bytes().startswith(b"\x89PNG")
    *places, cutoffs = np.array([row[1:] for row in ROW.findall(process.stdout)], float)
    # The exact ends are a factor of 4.7 apart.
    np.testing.assert_allclose(*np.transpose(places), rtol=0.25)
    assert cutoffs[1] < cutoffs[0] < 2.6


def test_the_adjustment_restores_the_coverage_that_noise_takes_away(adjust):
    rng, points, chances = np.random.default_rng(1), np.linspace(-9, 9, 30), []
    for _ in range(100):
        profile = adjust(points, -0.5 * points**2 + rng.normal(0, 5, 30))
        plain = profile.grid[profile.smoothed >= profile.smoothed.max() - 1.92][[0, -1]]
        # The truth is N(0, 1) away from the exact profile's top.
        chances.append(np.diff(norm.cdf([profile.interval, plain]))[:, 0])
    adjusted, plain = np.mean(chances, axis=0)
    # Their standard errors are about 0.007 and 0.011.
    assert 0.915 < adjusted < 0.975 and plain < 0.915


def test_a_profile_that_does_not_fall_on_both_sides_is_refused(adjust):
    points = np.linspace(-1, 4, 20)
    with pytest.raises(ValueError, match="Widen the range"):
        adjust(points, -0.5 * points**2)

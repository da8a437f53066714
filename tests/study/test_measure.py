"""The study's framework, baselines and statistics, against theory and plain NumPy."""

import math
from itertools import product
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxresample.study import _framework as framework
from jaxresample.study import _measure
from jaxresample.study._measure import Errors, _bind, measure, time_in_turns
from jaxresample.study._methods import METHODS, Method
from jaxresample.study._plan import CPU_ONLY, OVER_BUDGET, PRESETS, Cell, plan

N = 256


@pytest.mark.parametrize("y", [0.0, 1.5, 4.0])
def test_weights_follow_the_papers_model(y):
    mean = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.pdf(y, x), -12, 12)[0]
    assert framework.beta(y) == pytest.approx(mean / stats.norm.pdf(0))
    log_weights = framework.log_weights(2**16, y, 0)
    assert log_weights.dtype == np.float32
    assert log_weights.max() <= np.float32(framework.LOG_MAX_WEIGHT)
    weights = np.exp(log_weights.astype(float))
    # Five standard errors: a false alarm once in a million.
    assert abs(weights.mean() - mean) < 5 * stats.sem(weights)
    assert not np.array_equal(log_weights, framework.log_weights(2**16, y, 1))


@pytest.mark.parametrize("y", [0.0, 2.0, 4.0])
def test_chains_are_the_shortest_within_epsilon(y):
    steps, stay = framework.chain_length(y), 1 - framework.beta(y)
    assert stay**steps <= 0.01 < stay ** (steps - 1)
    assert METHODS["metropolis_c4"].options(y) == {"num_steps": math.ceil(steps / 4)}


def test_exact_errors_match_enumeration():
    expected = np.array([0.25, 0.75, 2.0])

    def squared_error(ancestors):
        return np.mean((np.bincount(ancestors, minlength=3) - expected) ** 2)

    outcomes = [list(each) for each in product(range(3), repeat=3)]
    independent = sum(np.prod(expected[a] / 3) * squared_error(a) for a in outcomes)
    assert framework.multinomial_mse(expected) == pytest.approx(independent)
    offsets = (np.arange(4) + 0.5) / 4
    draws = [np.searchsorted(expected.cumsum(), np.arange(3) + u) for u in offsets]
    rounded = np.mean([squared_error(a) for a in draws])
    assert framework.rounding_mse(expected) == pytest.approx(rounded)


@pytest.mark.parametrize("weighted", [False, True])
def test_running_sums_match_the_papers_definitions(weighted):
    rng, log_weights = np.random.default_rng(0), framework.log_weights(N, 1.0, 0)
    weights = np.exp(log_weights.astype(float))
    errors, offspring = Errors(log_weights), []
    for _ in range(5):
        ancestors = rng.integers(N, size=N, dtype=np.int32)
        new = rng.normal(size=N).astype(np.float32) if weighted else None
        errors.add(ancestors, new)
        shares = np.exp(new.astype(float)) / weights.mean() if weighted else None
        offspring.append(np.bincount(ancestors, shares, N))
    deviations = np.array(offspring) - N * weights / weights.sum()
    squared = np.sum(deviations**2, axis=1)
    assert errors.summary() == pytest.approx(
        {
            "bias_share": np.sum(deviations.mean(axis=0) ** 2) / squared.mean(),
            "mse": squared.mean() / N,
            "mse_error": stats.sem(squared) / N,
        },
        rel=1e-10,
    )
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "name", ["multinomial_float32", "serial_multinomial_float32", "systematic_float32"]
)
@pytest.mark.long
def test_baselines_are_sound_at_small_n(name):
    result = measure(Cell(name, N, 1.0, weight_sets=8, draws=32))
    # Each bound gives a false alarm less than once in 10,000.
    assert result["bias_share"] * 32 < (2.3 if METHODS[name].one_offset else 1.2)
    assert abs(result["mse"] - result["mse_theory"]) < 5 * result["mse_error"]


def test_stratified_baseline_has_the_variance_of_independent_strata():
    result = measure(Cell("stratified_float32", N, 1.0, weight_sets=1, draws=256))
    weights = np.exp(framework.log_weights(N, 1.0, 0).astype(float))
    edges = np.append(0, weights.cumsum()) / weights.mean()
    overlap = np.diff(np.clip(edges[:, None] - np.arange(N), 0, 1), axis=0)
    exact = np.sum(overlap * (1 - overlap)) / N
    assert abs(result["mse"] - exact) < 5 * result["mse_error"]  # once in a million


@pytest.mark.long
def test_short_chains_show_their_bias_and_draws_repeat():
    full, short, again = (
        measure(Cell(name, N, 1.0, weight_sets=4, draws=64))
        for name in ("metropolis", "metropolis_c8", "metropolis_c8")
    )
    assert (full["num_steps"], short["num_steps"]) == (6, 1)
    assert full["bias_share"] * 64 < 1.3 < 3 < short["bias_share"] * 64
    assert again["mse"] == short["mse"]


@pytest.mark.parametrize("cost", [1e-3, 1.0])
def test_a_machine_that_slows_down_slows_all_cells_alike(monkeypatch, cost):
    clock = SimpleNamespace(now=0.0, last=None, perf_counter=lambda: clock.now)
    monkeypatch.setattr(_measure, "time", clock)

    def program(key, log_weights, work):
        # A draw after another cell's finds the cache cold.
        cold, clock.last = clock.last != float(work), float(work)
        slowdown = 1 + clock.now / (200 * cost)
        clock.now += cost * float(work) * slowdown + 1e-3 * cold
        return log_weights

    method = Method(program, "context", lambda y: {"work": np.float32(1 + y)})
    monkeypatch.setitem(METHODS, "sort", method)
    cells = [Cell("sort", 16, y, weight_sets=2, draws=16) for y in (0.0, 0.5, 1.0)]
    first, middle, last = map(time_in_turns(cells, print).get, cells)
    assert first > 1.05 * cost
    # One cell after another, the second ratio would be over 10% too high.
    assert (middle / first, last / first) == pytest.approx((1.5, 2), rel=0.03)


def test_paper_preset_is_the_papers_whole_grid():
    cells = plan(PRESETS["paper"], ["metropolis", "metropolis_c2"], "gpu")
    assert {cell[3:] for cell in cells} == {(16, 256, "")}
    sizes = [2**power for power in range(4, 23)]
    assert {cell[:3] for cell in cells} == {
        *product(["metropolis"], sizes, np.arange(9) / 2),
        *product(["metropolis_c2"], sizes, [4]),
    }


def test_only_chains_are_left_out_and_only_over_budget():
    preset = PRESETS["standard"]
    cells = plan(preset, METHODS, "cpu")
    for cell in cells:
        work = METHODS[cell.scheme].proposals(cell.y) * cell.num_particles * cell.draws
        assert cell.left_out == (OVER_BUDGET if work > preset.budget else "")
        assert bool(cell.weight_sets) != bool(cell.left_out)
        assert work * cell.weight_sets <= preset.budget
    largest = {c.scheme for c in cells if c.num_particles == 2**22 and not c.left_out}
    assert largest >= {name for name in METHODS if METHODS[name].kind != "shortened"}


def test_serial_baseline_is_kept_off_accelerators():
    cells = plan(PRESETS["smoke"], ["serial_multinomial_float32"], "gpu")
    assert {cell.left_out for cell in cells} == {CPU_ONLY}
    assert measure(cells[0]) == {}


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_leaves_the_floor_where_ours_does_not():
    baseline, ours = (
        measure(Cell(name, 2**22, 1.0, weight_sets=1, draws=16))["bias_share"] * 16
        for name in ("stratified_float32", "stratified")
    )
    # Chance moves either by about 0.001 at this size.
    assert baseline > 1.2
    assert ours == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("platform", "static"), [("cpu", False), ("gpu", True)])
def test_a_chains_length_is_static_on_an_accelerator(platform, static):
    @jax.jit
    def program(key, log_weights, num_steps):
        return num_steps, isinstance(num_steps, int)

    draw = _bind(program, np.zeros(4), {"num_steps": np.int32(7)}, platform)
    assert draw(jax.random.key(0)) == (7, static)

"""Programs and stored data from every release keep working.

Each file in tests/data comes from the release that it names, and must never be made again.
"""

import dataclasses
import enum
import inspect
import operator
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample._smc.results import MovedHistory, MovedPaddedHistory, PaddedHistory
from tests.support.state_space import (
    KEY,
    Y,
    kalman,
    linear_model,
    smoothed_means,
    weighted_mean,
)

DATA = Path(__file__).parents[1] / "data"
RELEASES = ["0_1_0", "0_2_0", "0_3_0", "0_4_0"]


def interface(release):
    text = (DATA / f"interface_{release}.txt").read_text()
    return dict(re.findall(r"jaxresample\.(.+?)\((.*)\)", text))


def manual(release):
    text = (DATA / f"manual_{release}.txt").read_text()
    _, *pages = re.split(r"^#: (.*)\n", text, flags=re.M)
    names = [f"{release}-{name}" for name in pages[::2]]
    return dict(zip(names, pages[1::2], strict=True))


def load(release):
    """Made from the first five rows of `Y`, with `linear_model` and 2,000 particles."""
    return pickle.loads((DATA / f"stored_{release}.pickle").read_bytes())


# The newest release's manual is today's, which test_docs.py runs.
MANUAL = manual("0_1_0") | manual("0_2_0") | manual("0_3_0")
# A page that two releases share runs once.
PAGES = list({text: page for page, text in MANUAL.items()}.values())


def parts(value):
    """The members, fields or arguments of a public name, as the file lists them."""
    if isinstance(value, enum.EnumMeta):
        return [f"{member.name}={member.value}" for member in value]
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    if getattr(value, "__module__", None) == "jaxresample.typing":
        value = value.__call__
    if inspect.isclass(value):
        return list(value._fields)
    plain = [
        p.replace(annotation=p.empty)
        if p.default is p.empty
        else p.replace(
            annotation=p.empty, default=getattr(p.default, "__name__", p.default)
        )
        for p in inspect.signature(value).parameters.values()
    ]
    return str(inspect.Signature(plain))[1:-1].split(", ")


def test_this_version_is_recorded():
    assert jr.__version__.replace(".", "_") == RELEASES[-1]


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_name_keeps_its_interface(release):
    for name, listed in interface(release).items():
        value, released = operator.attrgetter(name)(jr), re.findall(r"[^, ]+", listed)
        now = [part for part in parts(value) if part]
        # None now stands for the same default.
        now = [
            "ess_threshold=0.5" if part == "ess_threshold=None" else part for part in now
        ]
        released = [part.replace("threshold=None", "threshold=0.5") for part in released]
        assert now[: len(released)] == released, name
        added = now[len(released) :]
        # A tuple can be unpacked, so it gains nothing. A function may gain options.
        if not dataclasses.is_dataclass(value):
            assert not (added and inspect.isclass(value)), name
            assert all(part == "*" or "=" in part for part in added), name


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    return load(request.param)


@pytest.fixture(scope="module")
def step():
    return jr.make_filter(linear_model(), 2000, summary=weighted_mean).step


@pytest.mark.parametrize("release", RELEASES)
def test_stored_results_open_whole(release):
    stored = load(release)
    kinds = jr.FilterState, jr.StepInfo, jr.FilterResult, jr.History, jr.Resampled
    kinds += jr.Weighted, jr.Status
    if release >= "0_3_0":
        kinds += (
            jr.FilterState,
            MovedHistory,
            PaddedHistory,
            MovedPaddedHistory,
            jr.Smoothed,
        )
    if release >= "0_4_0":
        kinds += jr.block.Result, jr.pmmh.Chains, jr.Pooled, jr.Diagnosis
    assert tuple(type(value) for value in stored.values()) == kinds
    result, exact = stored["result"], kalman(Y[:5])
    assert_allclose(result.increments, exact.increments, atol=0.15)
    assert_allclose(result.summaries, exact.means, atol=0.15)
    assert_array_equal(stored["state"].particles, result.particles)
    paths = jr.trace_lineages(stored["history"])
    assert_array_equal(paths[-1], stored["history"].particles[-1])


def test_a_stored_state_continues(stored, step):
    state, exact = stored["state"], kalman(Y)
    for t in range(5, 10):
        state, info = step(jax.random.fold_in(KEY, t), state, Y[t])
    # Five standard deviations of each.
    assert_allclose(state.log_likelihood, exact.log_likelihood, atol=0.45)
    assert_allclose(info.summary, exact.means[-1], atol=0.1)


def test_exported_results_keep_their_names(stored):
    records = [value for value in list(stored.values())[:7] if isinstance(value, tuple)]
    exported = bytes(jax.export.export(jax.jit(lambda x: x))(records).serialize())
    names = [type(record).__name__ for record in records] + ["_Carry"]
    assert np.all([f"jaxresample.{name}".encode() in exported for name in names])


@pytest.mark.parametrize("release", RELEASES[2:])
def test_a_stored_export_takes_and_gives_todays_types(release):
    stored = {k: v for k, v in load(release).items() if not isinstance(v, jr.Status)}
    data = bytearray((DATA / f"exported_{release}.bin").read_bytes())
    exported = jax.export.deserialize(data)
    assert exported.out_tree == jax.tree.structure(stored)
    jax.tree.map(assert_array_equal, exported.call(stored), stored)


def test_a_stored_export_of_a_generation_gains_the_newer_fields():
    """It is the identity, exported for these arguments."""
    data = bytearray((DATA / "generation_0_3_0.bin").read_bytes())
    x, ancestors = np.float32([1, 2, 3]), np.int32([0, 0, 2])
    given = jr.summaries.Generation(KEY, x[0], True, True, ancestors, x, -x, 2 * x, -2 * x)
    found = jax.export.deserialize(data).call(given)
    assert found.quasi is None
    assert_array_equal(found.log_weights, -2 * x)


@pytest.mark.long
def test_stored_options_open_in_a_new_process():
    program = "import pickle, sys; print(*pickle.load(sys.stdin.buffer))"
    data = (DATA / "options_0_3_0.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True)
    stored = pickle.loads(data)
    assert done.stdout.decode().split() == list(stored), done.stderr
    kinds = jr.Model, jr.BatchedModel, jr.summaries.Tracker, jr.summaries.Generation
    assert tuple(map(type, stored.values()))[:5] == (*kinds, jr.Filter)
    assert jr.smooth in stored["functions"]


@pytest.mark.long
@pytest.mark.parametrize("release", RELEASES[2:])
def test_a_stored_tracker_continues(release):
    state, mean = load(release)["tracked"], jr.summaries.mean()
    errors = [jr.summaries.log_likelihood_error(), jr.summaries.standard_error()]
    summary = [*errors, jr.summaries.fixed_lag(2, mean)]
    step = jr.make_filter(linear_model(), 2000, summary=summary).step
    error, _, lagged = step(KEY, state, Y[5])[1].summary
    afresh = jr.filter_state(state.particles, state.log_weights)
    # Only a state that remembers has the earlier rows' error, and their particles.
    assert error > 1.5 * step(KEY, afresh, Y[5])[1].summary[0]
    assert_allclose(lagged, smoothed_means(Y[:6])[3], atol=0.15)


def test_stored_smoothers_keep_what_they_knew():
    stored = load("0_3_0")
    assert_allclose(stored["smoothed"].paths.mean(1), smoothed_means(Y[:5]), atol=0.25)
    padded = jr.trace_lineages(stored["padded"])
    assert_array_equal(padded[4], padded[3])
    for name in "moved", "both":
        with pytest.warns(UserWarning, match="move"):
            jr.trace_lineages(stored[name])
    records = stored["tracked"], stored["smoothed"]
    exported = bytes(jax.export.export(jax.jit(lambda x: x))(records).serialize())
    names = ["TrackedCarry", "LikelihoodVariance", "Families", "Window", "Smoothed"]
    assert [name for name in names if f"jaxresample.{name}".encode() not in exported] == []


def test_stored_checks_of_a_run_still_read():
    stored = load("0_4_0")
    assert "healthy" in str(stored["diagnosis"])
    assert jr.diagnose(stored["blocks"]).ok
    exact = kalman(Y[:5]).log_likelihood
    assert_allclose(stored["blocks"].log_likelihood, 2 * exact, atol=0.4)
    assert_allclose(stored["pooled"].log_likelihood, exact, atol=0.1)


@pytest.mark.long
def test_stored_chains_go_on():
    """They have a flat likelihood, and a standard normal prior."""
    state = load("0_4_0")["chains"].state
    chains = jr.pmmh.sample(KEY, lambda x: -(x**2) / 2, lambda key, x: 0.0, state)
    assert_array_equal(chains.state.num_steps, state.num_steps + 1000)
    assert_allclose(chains.parameters.std(), 1, atol=0.15)


@pytest.mark.peers
# TensorFlow Probability raises this when it is imported.
@pytest.mark.filterwarnings("ignore:jax.core.pytype_aval_mappings:DeprecationWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(MANUAL[page], page, "exec"), {"__name__": "__main__"})

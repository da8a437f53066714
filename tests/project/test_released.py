"""Programs and stored data from release 0.1.0 keep working.

The files in tests/data come from that release, and must never be made again.
"""

import enum
import inspect
import operator
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import KEY, Y, kalman, linear_model, weighted_mean

DATA = Path(__file__).parents[1] / "data"
INTERFACE = dict(
    re.findall(r"jaxresample\.(.+?)\((.*)\)", (DATA / "interface_0_1_0.txt").read_text())
)
_, *_PAGES = re.split(r"^#: (.*)\n", (DATA / "manual_0_1_0.txt").read_text(), flags=re.M)
MANUAL = dict(zip(_PAGES[::2], _PAGES[1::2], strict=True))


def parts(value):
    """The members, fields or arguments of a public name, as the file lists them."""
    if isinstance(value, enum.EnumMeta):
        return [f"{member.name}={member.value}" for member in value]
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


@pytest.mark.parametrize("name", INTERFACE)
def test_a_released_name_keeps_its_interface(name):
    value, released = operator.attrgetter(name)(jr), INTERFACE[name].split(", ")
    now = parts(value)
    assert now[: len(released)] == released
    added = now[len(released) :]
    # A tuple can be unpacked, so it gains nothing. A function may gain options.
    assert not (added and inspect.isclass(value))
    assert all(part == "*" or "=" in part for part in added)


@pytest.fixture(scope="module")
def stored():
    """Made from the first five rows of `Y`, with `linear_model` and 2,000 particles."""
    return pickle.loads((DATA / "stored_0_1_0.pickle").read_bytes())


def test_stored_results_open_whole(stored):
    kinds = jr.FilterState, jr.StepInfo, jr.FilterResult, jr.History, jr.Resampled
    assert [type(value) for value in stored.values()] == [*kinds, jr.Weighted, jr.Status]
    result, exact = stored["result"], kalman(Y[:5])
    assert_allclose(result.increments, exact.increments, atol=0.15)
    assert_allclose(result.summaries, exact.means, atol=0.15)
    assert_array_equal(stored["state"].particles, result.particles)
    paths = jr.trace_lineages(stored["history"])
    assert_array_equal(paths[-1], stored["history"].particles[-1])


def test_a_stored_state_continues(stored):
    _, step = jr.make_filter(linear_model(), 2000, summary=weighted_mean)
    state, exact = stored["state"], kalman(Y)
    for t in range(5, 10):
        state, info = step(jax.random.fold_in(KEY, t), state, Y[t])
    # Five standard deviations of each.
    assert_allclose(state.log_likelihood, exact.log_likelihood, atol=0.45)
    assert_allclose(info.summary, exact.means[-1], atol=0.1)


def test_exported_results_keep_their_names(stored):
    records = [value for value in stored.values() if isinstance(value, tuple)]
    exported = bytes(jax.export.export(jax.jit(lambda x: x))(records).serialize())
    names = [type(record).__name__ for record in records] + ["_Carry"]
    assert np.all([f"jaxresample.{name}".encode() in exported for name in names])


@pytest.mark.peers
# TensorFlow Probability raises this when it is imported.
@pytest.mark.filterwarnings("ignore:jax.core.pytype_aval_mappings:DeprecationWarning")
@pytest.mark.parametrize("page", MANUAL)
def test_the_released_manual_still_runs(page):
    exec(compile(MANUAL[page], page, "exec"), {"__name__": "__main__"})

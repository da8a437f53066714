"""The plain functions give the same results for arrays that are already sharded."""

import contextlib
import functools
import itertools

import jax
import numpy as np
import pytest

import jaxresample as jr
from tests.support.covering import in_turn
from tests.support.meshes import line, split
from tests.support.schemes import BY_NAME, KINDS, random_log_weights
from tests.support.state_space import KEY, assert_same

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
ARRAYS = (
    random_log_weights(64),
    RNG.normal(size=(64, 2)).astype(np.float32),
    RNG.integers(0, 64, 64, np.int32),
)
CALLS = {
    **{name: lambda w, x, a, s=scheme: s(KEY, w) for name, scheme in BY_NAME.items()},
    "summaries": lambda w, x, a: (jr.effective_sample_size(w), jr.log_mean_weight(w)),
    "gather": lambda w, x, a: (jr.gather(x, a), jr.gather(x, [5, 60])),
    "permute": lambda w, x, a: [jr.permute(a, method=m) for m in ("fill", "parallel")],
    "conversions": lambda w, x, a: jr.offspring_to_ancestors(jr.ancestors_to_offspring(a)),
    "conditional": lambda w, x, a: jr.conditional.systematic(KEY, w, slot=1, ancestor=LIVE),
    "resample": lambda w, x, a: jr.resample(KEY, x, w, ess_threshold=0.9),
    "in place": lambda w, x, a: jr.resample(KEY, x, w, in_place=True),
}
LIVE = int(np.argmax(ARRAYS[0]))
MODES = ["auto", "explicit", "explicit in set_mesh"]
# Every function meets the strictest mode, and each kind of loop one of the other two.
FUNCTIONS = [name for name in BY_NAME if "-" not in name or name in KINDS]
CASES = [*in_turn(KINDS, MODES[:2]), *itertools.product(FUNCTIONS, MODES[2:])]
CASES += itertools.product([name for name in CALLS if name not in BY_NAME], MODES)
ON_BOTH_VERSIONS = {"systematic", "summaries", "gather"}


@functools.cache
def on_one_device(name):
    return jax.device_get(CALLS[name](*ARRAYS))


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        pytest.param(name, mode, marks=() if name in ON_BOTH_VERSIONS else pytest.mark.slow)
        for name, mode in CASES
    ],
)
def test_sharded_arrays_give_the_result_of_one_device(name, mode):
    mesh, expected = line(2, explicit=mode != "auto"), on_one_device(name)
    arrays = split(ARRAYS, mesh)
    if "set_mesh" in mode:
        with jax.set_mesh(mesh):
            assert_same(jax.jit(CALLS[name])(*arrays), expected)
    else:
        assert_same(CALLS[name](*arrays), expected)


@pytest.mark.parametrize("context", [False, True])
def test_resample_keeps_explicit_types_so_that_a_scan_can_carry_them(context):
    def step(population, _):
        return jr.resample(KEY, *population, ess_threshold=0.5)[:2], None

    mesh = line(2, explicit=True)
    population = split((ARRAYS[1], ARRAYS[0]), mesh)
    with jax.set_mesh(mesh) if context else contextlib.nullcontext():
        last = jax.eval_shape(lambda p: jax.lax.scan(step, p, length=2)[0], population)
    assert [leaf.sharding.spec[0] for leaf in last] == ["i", "i"]


def test_concrete_bad_values_are_still_refused():
    log_weights = np.where(np.arange(64) == 40, np.nan, ARRAYS[0])
    with pytest.raises(ValueError, match=r"log_weights\[40\] is NaN"):
        jr.systematic(KEY, split(log_weights, line(2, explicit=True)))

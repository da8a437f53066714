"""Loops over long vectors keep the CPU's threads, as the compiled program shows."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._xla.loops.threads import on_all_cores
from tests.support.threads import longest_on_one_thread

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
LONG = jax.ShapeDtypeStruct((2**17,), jnp.float32)
DATA = np.zeros(5, np.float32)
ONLY_FROM_0_12 = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="it keeps its threads anyway"
)


def ramp(values, counter=on_all_cores):
    return lax.fori_loop(0, 5, lambda n, x: 2 * x + counter(n, x).astype(x.dtype), values)


@ONLY_FROM_0_12
def test_a_plain_loop_is_found_on_one_thread():
    plain = functools.partial(ramp, counter=lambda n, x: n)
    assert longest_on_one_thread(plain, LONG) == LONG.size


def test_only_loops_over_many_values_get_threads_and_a_batch_counts_whole():
    def has_threads(function, *shape):
        return " sort(" in jax.jit(function).lower(jnp.zeros(shape)).compile().as_text()

    assert longest_on_one_thread(ramp, LONG) == 0
    assert not has_threads(ramp, 256) and not has_threads(jax.vmap(ramp), 2, 256)
    assert has_threads(jax.vmap(jax.vmap(ramp)), 16, 32, 256)


def test_threads_change_no_value_or_derivative():
    def square(x):
        return jnp.mean(ramp(jnp.full(LONG.shape, x))[:4]) ** 2

    both = jax.value_and_grad(jax.grad(square))
    # The ramp takes x to 32 x + 26.
    slopes, curvatures = jax.jit(jax.vmap(both))(jnp.array([0.0, 1.0]))
    assert_array_equal(slopes, [64 * 26, 64 * 58])
    assert_array_equal(curvatures, [2 * 32**2] * 2)


@pytest.mark.parametrize(
    "scheme",
    [
        functools.partial(jr.metropolis, num_steps=6),
        pytest.param(jr.megopolis, marks=pytest.mark.long),
        pytest.param(jr.rejection, marks=pytest.mark.long),
    ],
    ids=["metropolis-steps", "megopolis", "rejection"],
)
def test_the_chains_and_their_fallback_keep_their_threads_inside_scan(scheme):
    def repeated(log_weights):
        return lax.map(lambda key: scheme(key, log_weights), jax.random.split(KEY))

    # The loops over single numbers compute a few at a time.
    assert longest_on_one_thread(repeated, LONG) <= 8


def long_history():
    rows = jnp.zeros((len(DATA), LONG.size))
    return jr.History(rows, rows, rows.astype(jnp.int32))


def log_transition(previous, x, _):
    return -0.5 * (x - previous) ** 2


def random_walk(scale=1.0):
    return jr.Model(
        init=lambda key: jax.random.normal(key),
        propagate=lambda key, x, _: x + jax.random.normal(key),
        log_weight=lambda _, x, y: -((y - scale * x) ** 2),
    )


def backward(**options):
    return jr.backward_sample(
        KEY, long_history(), log_transition, DATA, LONG.size, **options
    )


def smoothed_likelihood(scale):
    gradient = jr.gradients.smoothed(log_transition, num_proposals=2)
    model = random_walk(scale=scale)
    return jr.particle_filter(KEY, model, DATA, LONG.size, gradient=gradient).log_likelihood


# Threads gained nothing in trace_lineages, or in the blocks of search_first and of an
# in-place filter, so those loops have none.
OTHER_LOOPS = {
    "chopthin": lambda x: jr.chopthin(KEY, x),
    "fearnhead_clifford": lambda x: jr.fearnhead_clifford(KEY, x, len(x) // 2),
    "hilbert_order": lambda x: jr.hilbert_order(jnp.stack([x, x], 1)),
    "copy_in_place": lambda x: jr.copy_in_place(
        jnp.tile(x[:, None], (1, 64)), x.astype(int)
    ),
    "filter": lambda x: jr.particle_filter(KEY, random_walk(), DATA, len(x)),
    "gradient": lambda x: jax.grad(smoothed_likelihood)(x[0]),
    "metropolis": lambda x: backward(method="metropolis", num_steps=2),
    "rejection": lambda x: backward(method="rejection", log_max_density=0.0),
    "smooth": lambda x: jr.smooth(KEY, random_walk(), DATA, len(x), len(x)),
}


@pytest.mark.long
@ONLY_FROM_0_12
@pytest.mark.parametrize("name", OTHER_LOOPS)
def test_the_other_loops_over_long_vectors_keep_their_threads(name):
    assert longest_on_one_thread(OTHER_LOOPS[name], LONG) <= 64


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
@pytest.mark.slow
def test_one_core_draws_the_same_ancestors_as_all(tmp_path):
    # XLA counts its cores once, when it starts.
    program = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np
from tests.schemes.test_threads import long_ancestors
np.save(sys.argv[1], long_ancestors())
"""
    saved, root = tmp_path / "ancestors.npy", Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", program, saved], cwd=root, check=True)
    assert_array_equal(np.load(saved), long_ancestors())


def long_ancestors():
    log_weights = np.random.default_rng(0).standard_normal(LONG.size + 1, np.float32)
    schemes = jr.metropolis, jr.megopolis, jr.rejection
    return np.stack([scheme(KEY, -(log_weights**2)) for scheme in schemes])

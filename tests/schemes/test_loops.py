"""The chains' loops give a plain loop's result in the shape of either platform."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._xla import lanes
from jaxresample._xla.control import kernel
from jaxresample._xla.loops.pools import collect
from jaxresample._xla.loops.steps import in_blocks
from tests.support.programs import as_on_a_gpu, equations
from tests.support.schemes import LOG_WEIGHTS, N, random_log_weights

KEY = jax.random.key(0)


@pytest.fixture(params=[jax.jit, as_on_a_gpu], ids=["cpu", "gpu"])
def compiled(request):
    return request.param


def test_every_step_runs_once_and_in_order(compiled):
    def fold(count):
        def run(steps, value):
            for n in steps:
                value = jnp.where(n < count, (3 * value + n) % 1009, value)
            return value

        return in_blocks(count, run, jnp.int32(1))

    expected = [1]
    for n in range(500):
        expected.append((3 * expected[-1] + n) % 1009)
    counts = [0, 1, 8, 9, 500]
    traced = compiled(jax.vmap(fold))(np.int32(counts))
    for values in traced, compiled(lambda: [fold(count) for count in counts])():
        assert_array_equal(values, np.array(expected)[counts])


def largest(function, size, dtype):
    """The longest array of a type that any platform's branch makes from the log-weights."""
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), jnp.float32))
    made = (
        value.aval for equation in equations(program.jaxpr) for value in equation.outvars
    )
    return max(array.size for array in made if getattr(array, "dtype", None) == dtype)


def test_a_block_of_steps_grows_with_neither_a_long_chain_nor_many_particles():
    def steps_at_once(num_steps, size):
        draw = functools.partial(jr.metropolis, KEY, num_steps=num_steps)
        return largest(draw, size, np.float32) // size

    assert 1 < steps_at_once(10**6, 2**16) <= steps_at_once(1000, 2**16)
    assert steps_at_once(32, 2**30) == steps_at_once(10**6, 2**30) == 1


@pytest.mark.long
def test_successes_are_lined_up_until_enough_or_patience_ends(compiled):
    size, width, rounds = 600, 64, 450
    rng = np.random.default_rng(0)
    rates = np.array([1, 0.5, 0.03, 0.024, 0.01, 0, 0.5])
    wanted = np.int32([600, 600, 600, 600, 600, 600, 0])
    shape = len(rates), rounds, width
    tries = np.where(
        rng.random(shape) < rates[:, None, None], rng.integers(99, size=shape), -1
    )

    def patient(done, count):
        return jnp.int32(done) <= 40 * (count + 4)

    @kernel()
    def run(tries, needed):
        def attempt(start, count):
            return jax.lax.dynamic_slice_in_dim(tries.ravel(), jnp.int32(start), count)

        def otherwise(size):
            return 100 + jnp.arange(size, dtype=jnp.int32)

        return collect(attempt, patient, otherwise, width, size, needed)

    pools = compiled(jax.vmap(run))(np.int32(tries), wanted)
    for rows, needed, pool in zip(tries, wanted, np.asarray(pools), strict=True):
        found, done = [], 0
        while len(found) < needed and patient(done * width, len(found)):
            found, done = [*found, *rows[done][rows[done] >= 0]], done + 1
        assert_array_equal(pool[:needed], [*found, *range(100 + len(found), 700)][:needed])
    assert np.any((pools[:, 0] < 100) & (pools[:, -1] >= 100))


def test_a_rotation_does_not_pass_int32():
    size = 2**31 - 2**13
    i, d = np.meshgrid(*[np.array([0, 1, 2**30, size - 1])] * 2)
    assert_array_equal(lanes.rotate(np.int32(i), np.int32(d), size), (i + d) % size)


def test_megopolis_holds_no_index_beyond_int32():
    draw = functools.partial(jr.megopolis, KEY, num_steps=1)
    assert largest(draw, 2**31 - 2**13, np.int32) <= np.iinfo(np.int32).max


def every_kind_of_chain(key, log_weights):
    return [
        jr.metropolis(key, log_weights, num_steps=11),
        jr.megopolis(key, log_weights, 2 * N + 7),
        jr.rejection(key, log_weights, log_max_weight=5.0),
    ]


@pytest.mark.slow
def test_either_platform_stays_in_range_and_draws_the_same():
    checked = checkify.checkify(every_kind_of_chain, checkify.index_checks)
    (error, ancestors), (gpu_error, gpu_ancestors) = (
        compiled(checked)(KEY, LOG_WEIGHTS) for compiled in (jax.jit, as_on_a_gpu)
    )
    assert error.get() is None and gpu_error.get() is None
    assert_array_equal(np.concatenate(gpu_ancestors), np.concatenate(ancestors))


@pytest.mark.long
@pytest.mark.optimised
def test_soft_draws_the_same_from_weights_that_are_constants():
    log_weights = jnp.asarray(random_log_weights(300_000))
    closed = jax.jit(lambda key: jr.soft(key, log_weights).ancestors)
    assert_array_equal(closed(KEY), jr.soft(KEY, log_weights).ancestors)

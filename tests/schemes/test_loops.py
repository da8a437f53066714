"""The chains' loops give a plain loop's result in the shape of either platform."""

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
from jaxresample._xla.loops.steps import _block_for_gpu, in_blocks
from tests.support.schemes import LOG_WEIGHTS, N, keys, random_log_weights

KEY = jax.random.key(0)


def take_default(patch):
    patch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, **others: default(*args)
    )


@pytest.fixture(params=["cpu", "default"])
def platform(request, monkeypatch):
    if request.param == "default":
        take_default(monkeypatch)
    return request.param


def test_every_step_runs_once_and_in_order(platform):
    lengths = set()

    def fold(count):
        def run(steps, value):
            lengths.add(len(steps))
            for n in steps:
                value = jnp.where(n < count, (3 * value + n) % 1009, value)
            return value

        return in_blocks(count, run, jnp.int32(1))

    expected = [1]
    for n in range(500):
        expected.append((3 * expected[-1] + n) % 1009)
    counts = [0, 1, 8, 9, 500]
    traced = jax.jit(jax.vmap(fold))(np.int32(counts))
    assert (lengths == {8}) == (platform == "default")
    for values in traced, jax.jit(lambda: [fold(count) for count in counts])():
        assert_array_equal(values, np.array(expected)[counts])
    # A GPU takes the 9 known steps as one block.
    assert max(lengths) == 9


@pytest.mark.parametrize("count", [33, 10**6])
@pytest.mark.parametrize("width", [1, 2**16, 2**20, 2**25, 2**30])
def test_a_gpu_block_stays_small_for_long_chains_and_many_particles(count, width):
    for steps in 32, count, jnp.int32(count):
        block = _block_for_gpu(steps, width)
        assert block * width <= max(2**22, min(8 * width, 2**26), width)


@pytest.mark.long
def test_successes_are_lined_up_until_enough_or_patience_ends(platform):
    size, width, rounds = 600, 64, 450
    rng = np.random.default_rng(0)
    rates = np.array([1, 0.5, 0.03, 0.024, 0.01, 0, 0.5])
    wanted = np.int32([600, 600, 600, 600, 600, 600, 0])
    shape = len(rates), rounds, width
    tries = np.where(
        rng.random(shape) < rates[:, None, None], rng.integers(99, size=shape), -1
    )

    def unfinished(done, count, needed):
        return (count < needed) & (jnp.int32(done) <= 40 * (count + 4))

    @kernel()
    def run(tries, needed):
        def attempt(start, count):
            return jax.lax.dynamic_slice_in_dim(tries.ravel(), jnp.int32(start), count)

        return collect(attempt, lambda *at: unfinished(*at, needed), width, size)

    counts, pools = jax.jit(jax.vmap(run))(np.int32(tries), wanted)
    for rows, needed, count, pool in zip(tries, wanted, counts, pools, strict=True):
        found, done = [], 0
        while unfinished(done * width, len(found), needed):
            found, done = [*found, *rows[done][rows[done] >= 0]], done + 1
        assert count == len(found)
        assert_array_equal(np.asarray(pool)[: len(found)], found[:size])
    assert np.any((counts > 0) & (counts < wanted))


def test_a_rotation_does_not_pass_int32():
    size = 2**31 - 2**13
    i, d = np.meshgrid(*[np.array([0, 1, 2**30, size - 1])] * 2)
    assert_array_equal(lanes.rotate(np.int32(i), np.int32(d), size), (i + d) % size)


def test_megopolis_holds_no_index_beyond_int32():
    shape = jax.ShapeDtypeStruct((2**31 - 2**13,), jnp.float32)
    text = jax.jit(lambda lw: jr.megopolis(KEY, lw, num_steps=1)).lower(shape).as_text()
    assert f"<{2 * shape.size}xf32>" in text
    assert f"<{2 * shape.size}xi32>" not in text


def every_kind_of_chain(key, log_weights):
    return [
        jr.metropolis(key, log_weights, num_steps=11),
        jr.megopolis(key, log_weights, 2 * N + 7),
        jr.rejection(key, log_weights, log_max_weight=5.0),
    ]


@pytest.mark.long
def test_either_platform_stays_in_range_and_draws_the_same(monkeypatch):
    def draw():
        checked = checkify.checkify(every_kind_of_chain, checkify.index_checks)
        error, ancestors = jax.jit(checked)(keys(1)[0], LOG_WEIGHTS)
        assert error.get() is None
        return np.concatenate(ancestors)

    expected = draw()
    take_default(monkeypatch)
    jax.clear_caches()
    try:
        assert_array_equal(draw(), expected)
    finally:
        jax.clear_caches()


@pytest.mark.long
def test_soft_draws_the_same_from_weights_that_are_constants():
    log_weights = jnp.asarray(random_log_weights(300_000))
    closed = jax.jit(lambda key: jr.soft(key, log_weights).ancestors)
    assert_array_equal(closed(KEY), jr.soft(KEY, log_weights).ancestors)

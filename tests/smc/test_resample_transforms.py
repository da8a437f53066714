"""One resampling step under JAX's transformations."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support.state_space import KEY, assert_same

X = np.array([0, 10, 20, 30], np.float32)
EVEN = np.log([0.3, 0.3, 0.2, 0.2], dtype=np.float32)
UNEVEN = np.log([0.1, 0.1, 0.1, 0.7], dtype=np.float32)
DEAD = np.full(4, -np.inf, np.float32)

step = partial(jr.resample, ess_threshold=0.5)
compiled = jax.jit(step)


@pytest.mark.long
def test_eager_jit_vmap_and_scan_agree():
    rows, keys = np.stack([EVEN, UNEVEN, UNEVEN]), jax.random.split(KEY, 3)
    singly = [compiled(key, X, row) for key, row in zip(keys, rows, strict=True)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *singly)
    assert_array_equal(stacked.resampled, [False, True, True])
    assert_same(step(keys[1], X, UNEVEN), singly[1])
    assert_same(jax.jit(jax.vmap(step, (0, None, 0)))(keys, X, rows), stacked)
    assert_same(lax.map(lambda row: step(row[0], X, row[1]), (keys, rows)), stacked)


@pytest.mark.parametrize("batch", [(), (2,), (2, 2)], ids=str)
def test_the_scheme_runs_only_if_some_lane_needs_it(batch):
    calls = []

    def spy(key, log_weights, num_samples):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.full(num_samples, jnp.argmax(log_weights))

    run = partial(step, KEY, X, scheme=spy)
    for _ in batch:
        run = jax.vmap(run)
    run, rows = jax.jit(run), np.tile(EVEN, (*batch, 1))
    assert not np.any(run(rows).resampled)
    jax.effects_barrier()
    assert not calls

    rows.reshape(-1, 4)[-1] = UNEVEN
    *others, last = np.reshape(run(rows).particles, (-1, 4))
    jax.effects_barrier()
    assert calls
    assert_array_equal(last, 30)
    assert all(np.array_equal(lane, X) for lane in others)


def test_a_dead_lane_leaves_the_others_alone_also_in_an_untaken_cond():
    def guarded(row):
        return lax.cond(
            row.max() > -jnp.inf, lambda: step(KEY, X, row).particles, lambda: X
        )

    particles = jax.jit(jax.vmap(guarded))(np.stack([UNEVEN, DEAD]))
    assert_array_equal(particles, [compiled(KEY, X, UNEVEN).particles, X])


def test_thresholds_can_be_batched():
    run = jax.jit(
        jax.vmap(lambda t: jr.resample(KEY, X, UNEVEN, ess_threshold=t).resampled)
    )
    assert_array_equal(run(jnp.array([0, 0.4, 0.6, 1])), [False, False, True, True])


def test_a_second_call_does_not_retrace():
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(jr.resample, n=1))
    new = run(KEY, jnp.asarray(X), jnp.asarray(UNEVEN), ess_threshold=0.5)
    run(jax.random.key(1), new.particles, new.log_weights, ess_threshold=0.7)


def test_a_legacy_key_draws_the_same():
    assert_same(compiled(jax.random.key_data(KEY), X, UNEVEN), compiled(KEY, X, UNEVEN))


def test_checkify_reports_traced_mistakes():
    run = jax.jit(checkify.checkify(jr.resample))
    assert run(KEY, X, UNEVEN, ess_threshold=0.5)[0].get() is None
    assert "no positive weight" in run(KEY, X, DEAD, ess_threshold=0.5)[0].get()
    assert "between 0 and 1" in run(KEY, X, EVEN, ess_threshold=2.0)[0].get()
    broken = np.array([0, np.nan, 0, 0], np.float32)
    assert "log_weights[1] is NaN" in run(KEY, X, broken, ess_threshold=0.5)[0].get()


def test_it_can_be_exported_and_serialised():
    arguments = jax.random.key_data(KEY), X, UNEVEN
    restored = jax.export.deserialize(jax.export.export(compiled)(*arguments).serialize())
    assert_same(restored.call(*arguments), compiled(*arguments))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_x64_keeps_the_dtype_of_the_weights(dtype):
    with jax.enable_x64(True):
        new = compiled(KEY, X, np.array([0, -np.inf, -np.inf, -np.inf], dtype))
    assert (new.log_weights.dtype, new.ancestors.dtype) == (dtype, np.int32)
    assert_allclose(new.log_weights, np.log(0.25), rtol=4 * np.finfo(dtype).eps)

"""The block filter against Kalman's, and what it reports or refuses."""

import pickle
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxresample as jr
from jaxresample import Status, block, summaries
from tests.block import ring
from tests.support.programs import equations
from tests.support.state_space import KEY, assert_mean, assert_same, over_keys
from tests.support.stats import FALSE_ALARM

long, slow = pytest.mark.long, pytest.mark.slow

LABELS, YS = np.array([1, 0, 2, 1, 0]), ring.simulate(6, 5)
# A unit, a block and a whole row are missing.
OBSERVED = np.ones(YS.shape, bool)
OBSERVED[0, 3] = OBSERVED[2, [0, 3]] = OBSERVED[3] = False
GAPPY = np.where(OBSERVED, YS, np.nan)


def run(ys=YS, model=None, size=1000, blocks=LABELS, key=KEY, **options):
    return block.particle_filter(key, model or ring.model(5), ys, size, blocks, **options)


@cache
def shared():
    """One program for the tests that read a single run."""
    return jax.jit(
        lambda ys, observed, key=KEY: run(
            ys, key=key, observed=observed, summary=summaries.mean()
        )
    )


@slow
def test_one_block_is_the_ordinary_filter_in_law():
    ys, model = YS[:4, :3], ring.model(3)
    whole = model._replace(log_weight=lambda *args: model.log_weight(*args).sum())

    def both(key):
        ours = run(ys, model, 6, 3, key)
        other = jr.particle_filter(key, whole, ys, 6, ess_threshold=1.0)
        return [(x.log_likelihood, x.ess.ravel()[-1]) for x in (ours, other)]

    for ours, other in zip(*over_keys(both, 20_000), strict=True):
        assert stats.ks_2samp(ours[::2], other[1::2]).pvalue > FALSE_ALARM


@long
def test_independent_units_have_an_unbiased_likelihood_with_gaps_and_a_restart():
    def estimate(key):
        keys, model = jax.random.split(key), ring.batched_model(5, coupling=0)
        part = partial(run, model=model, size=24)
        first = part(GAPPY[:2], key=keys[0], observed=OBSERVED[:2])
        return part(GAPPY[2:], key=keys[1], observed=OBSERVED[2:], start=first)

    errors = over_keys(estimate, 6000).log_likelihood - ring.kalman(GAPPY, 0)[0]
    assert_mean(np.exp(errors), 1, resolution=0.15)


@slow
def test_on_a_ring_of_400_units_the_means_are_near_kalmans():
    ys = ring.simulate(20, 400)
    result = run(ys, ring.model(400), 500, 2, summary=summaries.mean())
    exact = ring.kalman(ys)
    assert np.sqrt(np.mean((np.asarray(result.summaries) - exact.means) ** 2)) < 0.1
    assert abs(result.log_likelihood - exact.log_likelihood) < 0.005 * ys.size
    assert result.ess.shape == result.status.shape == result.increments.shape == (20, 200)


@pytest.mark.long
def test_missing_units_count_for_nothing():
    result = jax.device_get(shared()(GAPPY, OBSERVED))
    assert_same(result, shared()(np.where(OBSERVED, YS, np.float32(50)), OBSERVED), 0)
    unseen = OBSERVED @ np.equal.outer(LABELS, range(3)) == 0
    assert_array_equal(result.increments == 0, unseen)
    assert_array_equal(result.ess == 1000, unseen)
    assert np.all(result.status == Status.OK)
    assert_allclose(result.log_likelihood, result.increments.sum(), rtol=1e-6)
    assert_allclose(result.summaries[-1], result.particles.mean(0), atol=1e-5)
    # The Monte Carlo error of each is about 0.05.
    assert_allclose(result.summaries, ring.kalman(GAPPY).means, atol=0.35)
    assert jr.diagnose(result).ok


@slow
@pytest.mark.parametrize(
    "flags", [OBSERVED.all(1), np.zeros(6, bool)], ids=["some", "none"]
)
def test_a_flag_for_a_row_is_one_for_each_of_its_units(flags):
    result = run(GAPPY, observed=flags, summary=summaries.mean())
    assert_same(result, shared()(GAPPY, np.repeat(flags[:, None], 5, 1)))


@pytest.mark.parametrize(("value", "status"), [(np.nan, "NAN"), (np.inf, "IMPOSSIBLE")])
def test_status_and_diagnose_name_the_block_that_failed(value, status):
    ys = YS.copy()
    ys[2, 3], ys[4, 2] = value, 30
    result = jax.device_get(shared()(ys, np.ones(ys.shape, bool)))
    expected = np.zeros((6, 3), int)
    expected[2, 1] = Status[status]
    assert_array_equal(result.status, expected)
    assert_array_equal(np.isfinite(result.increments), expected == 0)
    assert np.isfinite(result.summaries).all() and not np.isfinite(result.log_likelihood)
    found = jr.diagnose(result)
    assert found.failed_rows.tolist() == [2] and found.collapsed_rows[0] == 4
    assert "Failed: row 2, in block 1." in str(found) and "of 1,000" in str(found)


@slow
def test_a_block_with_no_observation_is_not_resampled():
    still = ring.model(5)._replace(
        init=lambda key: jax.random.normal(key, (5,)), propagate=lambda key, x, y: x
    )
    result = run(GAPPY[2:3], still, 50, observed=OBSERVED[2:3], scheme=jr.multinomial)
    distinct = [len(np.unique(column)) for column in np.asarray(result.particles).T]
    assert_array_equal(np.equal(distinct, 50), LABELS == 1)


@slow
def test_diagnose_reads_a_batch():
    batch = np.stack([YS] * 4)
    batch[1, 2, 3], batch[3, 5, 2] = np.nan, 30
    found = jr.diagnose(jax.vmap(run)(batch))
    assert (found.failed_rows.tolist(), found.collapsed_rows.tolist()) == ([2], [5])
    assert "Failed: row 2, in block 1, in run 1." in str(found)
    assert "Collapsed: row 5, in block 2, in run 3." in str(found)


@long
def test_a_result_pickles_and_exports_under_a_public_name():
    result = shared()(GAPPY, OBSERVED)
    stored = pickle.dumps(result)
    assert b"jaxresample.block" in stored and b"block._" not in stored
    exported = jax.export.export(shared(), platforms=["cpu", "cuda", "tpu"])(
        GAPPY, OBSERVED
    )
    again = jax.export.deserialize(exported.serialize()).call(GAPPY, OBSERVED)
    assert_same(again, pickle.loads(stored))


def sized(units, blocks, size=64):
    call = partial(run, model=ring.model(units), size=size, blocks=blocks)
    return jax.jit(call).trace(np.zeros((20, units), np.float32))


@long
@pytest.mark.parametrize("labels", [lambda u: 2, lambda u: np.arange(u) % (u // 3)])
def test_the_program_does_not_grow_with_the_blocks_and_a_gpu_loops_only_over_rows(labels):
    few, many = (sized(units, labels(units)) for units in (20, 10_000))
    # Only the depth of a prefix sum grows, as a logarithm.
    assert len([*equations(many.jaxpr.jaxpr)]) < 1.1 * len([*equations(few.jaxpr.jaxpr)])
    assert many.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while") == 1


@slow
def test_memory_grows_as_particles_times_units():
    used = sized(10_000, 2).lower().compile().memory_analysis().temp_size_in_bytes
    assert used < 10 * 4 * 64 * 10_000


def of_coupling(coupling):
    return run(model=ring.model(5, coupling), size=8).log_likelihood


@long
@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(of_coupling),
        jax.jacfwd(jax.jit(of_coupling)),
        jax.grad(lambda a: jax.vmap(of_coupling)(jnp.stack([a, a])).sum()),
        jax.grad(lambda a: run(a * YS, observed=OBSERVED).particles.sum()),
    ],
)
def test_a_derivative_that_reaches_the_weights_is_refused(derivative):
    with pytest.raises(TypeError, match=r"no derivative.* neighbours"):
        jax.eval_shape(derivative, 0.1)


@slow
def test_a_derivative_that_does_not_reach_the_weights_is_right():
    def total(scale):
        result = run(summary=summaries.mean(lambda x: scale * x), size=8)
        return result.summaries.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    assert_allclose(slope, value / 2, rtol=1e-5)


def count_up(total, generation):
    return (total + generation.increment,) * 2


RUNNING_TOTAL = summaries.Tracker(lambda particles, log_weights: 0.0, count_up)


@slow
def test_a_tracker_that_needs_no_lineage_runs(capsys):
    result = run(summary=RUNNING_TOTAL, progress=True)
    assert_allclose(result.summaries, result.increments.sum(1).cumsum(), rtol=1e-5)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
    with pytest.raises(ValueError, match="tracker's state"):
        run(summary=RUNNING_TOTAL, start=result)


@long
@pytest.mark.parametrize(
    "tracker",
    [
        summaries.standard_error(jnp.sum),
        summaries.log_likelihood_error(),
        summaries.fixed_lag(2, summaries.mean()),
    ],
)
def test_a_tracker_of_lineages_is_refused(tracker):
    with pytest.raises(ValueError, match="each block has its own ancestry"):
        run(summary={"mean": summaries.mean(), "other": tracker})


SUMMED = {"log_weight": lambda _, x, y: x.sum(-1)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": ring.model(5)._replace(**SUMMED)}, "not over the units"),
        ({"model": ring.batched_model(5)._replace(**SUMMED)}, r"shape \(1000, 5\)"),
        ({"model": jr.Model(lambda k: 0.0, lambda k, x, y: x, lambda *_: 0)}, "U units"),
        ({"blocks": [0, 0, 2, 2, 2]}, "no gaps"),
        ({"observed": OBSERVED.T}, "Time is the first axis"),
        ({"observed": OBSERVED[:, :3]}, "U = 5 units"),
        ({"observed": GAPPY}, "must hold booleans"),
        ({"start": YS}, "must be a block.Result"),
        ({"start": block.Result(0.0, YS, *[None] * 4)}, "num_particles = 1000"),
        pytest.param(
            {"scheme": lambda key, w, count: jnp.full(count, -1)},
            "out of range in row 0",
            marks=slow,
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**change)

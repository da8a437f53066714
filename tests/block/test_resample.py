"""Each block has its scheme's law, keeps its survivors in place, and fails alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxresample as jr
from jaxresample import block
from tests.support import stats
from tests.support.programs import as_on_a_gpu
from tests.support.state_space import KEY, SCHEMES, over_keys

long, slow = pytest.mark.long, pytest.mark.slow

N, LABELS = 5, np.array([2, 0, 1, 0, 2, 2])
LOG_WEIGHTS = np.float32(np.random.default_rng(0).normal(-1, 0.6, (N, 6)))
# Each entry names its own particle and unit.
X = np.float32(10 * np.arange(N)[:, None] + np.arange(6))


def by_block(values, labels=LABELS):
    return np.asarray(values, float) @ np.equal.outer(labels, np.unique(labels))


def assert_survivors_stay(ancestors):
    assert_array_equal(np.take_along_axis(ancestors, ancestors, -2), ancestors)


@pytest.mark.parametrize(
    ("blocks", "labels"),
    [
        (LABELS, LABELS),
        pytest.param(2, [0, 0, 1, 1, 2, 2], marks=long),
        pytest.param(4, [0, 0, 0, 0, 1, 1], marks=slow),
        pytest.param(9, [0] * 6, marks=slow),
    ],
)
def test_each_unit_follows_the_ancestor_of_its_block(blocks, labels):
    particles = {"x": X, "pairs": np.int32(np.stack([X, -X], -1))}
    new = jax.device_get(block.resample(KEY, particles, LOG_WEIGHTS, blocks))
    expected = np.take_along_axis(X, new.ancestors[:, labels], 0)
    assert_array_equal(new.particles["x"], expected)
    assert_array_equal(new.particles["pairs"], np.stack([expected, -expected], -1))
    assert_survivors_stay(new.ancestors)
    sums = by_block(LOG_WEIGHTS, labels)
    counts = stats.offspring(new.ancestors.T, N).T
    assert np.all(abs(counts - N * special.softmax(sums, 0)) < 1)
    log_means = special.logsumexp(sums, 0) - np.log(N)
    assert_allclose(by_block(new.log_weights, labels), [log_means] * N, rtol=1e-5)


def inverse_cdf(key, log_weights, count):
    return jax.random.choice(key, len(log_weights), (count,), p=jax.nn.softmax(log_weights))


UNWEIGHTED = {n: s for n, s in SCHEMES.items() if n not in ("soft", "partial_rejection")}
UNWEIGHTED |= {"own": inverse_cdf, "low": partial(jr.rejection, log_max_weight=-3.0)}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=long if n == "systematic" else slow) for n in UNWEIGHTED]
)
def test_blocks_are_unbiased_and_independent(name):
    draw = partial(block.resample, blocks=LABELS, scheme=UNWEIGHTED[name])
    ancestors = np.asarray(over_keys(lambda k: draw(k, X, LOG_WEIGHTS).ancestors, 4000))
    assert_survivors_stay(ancestors)
    counts = np.stack([stats.offspring(ancestors[..., b], N) for b in range(3)], -1)
    errors = counts - N * special.softmax(by_block(LOG_WEIGHTS), 0)
    stats.assert_mean(errors, np.zeros((N, 3)))
    stats.assert_mean(errors[:, :, None, 0] * errors[:, None, :, 1], np.zeros((N, N)))


@pytest.mark.parametrize("scheme", [jr.systematic, pytest.param(inverse_cdf, marks=slow)])
@pytest.mark.parametrize("fault", [-np.inf, np.nan, np.inf])
def test_a_failed_block_spoils_no_other(fault, scheme):
    particles = {"x": X, "pairs": np.int32(np.stack([X, -X], -1))}
    spoilt = np.where(np.arange(6) == 3, np.float32(fault), LOG_WEIGHTS)
    sound, new = (
        jax.device_get(block.resample(KEY, particles, w, LABELS, scheme=scheme))
        for w in (LOG_WEIGHTS, spoilt)
    )
    assert_array_equal(new.ancestors[:, 1:], sound.ancestors[:, 1:])
    assert_array_equal(new.log_weights, np.where(LABELS == 0, fault, sound.log_weights))
    assert set(new.ancestors[:, 0]) <= set(range(N))
    if fault == -np.inf:
        assert_array_equal(new.ancestors[:, 0], range(N))


@long
def test_float64_weights_keep_their_digits_beside_a_huge_offset():
    offsets = np.array([0, -1e9, 0, 0, 1e9, 0])
    resample = partial(block.resample, KEY, X, blocks=LABELS)
    assert_array_equal(
        resample(LOG_WEIGHTS + offsets).ancestors, resample(LOG_WEIGHTS).ancestors
    )
    with pytest.warns(UserWarning, match="too large for float32"):
        resample(LOG_WEIGHTS + offsets, scheme=lambda *args: jr.systematic(*args))


@long
def test_the_gradient_of_one_block_is_unbiased():
    def estimate(log_weights, key):
        new = block.resample(key, X, log_weights, LABELS)
        return jnp.mean(
            jnp.exp(new.log_weights[:, LABELS == 0].sum(1)) * new.particles[:, 1]
        )

    slopes = over_keys(partial(jax.grad(estimate), LOG_WEIGHTS), 4000)
    exact = np.exp(by_block(LOG_WEIGHTS)[:, 0]) * X[:, 1] / N
    stats.assert_mean(slopes, np.outer(exact, LABELS == 0))


@long
@pytest.mark.parametrize("blocks", [8, np.arange(40) % 7], ids=["runs", "labels"])
def test_a_gpu_gets_the_same_draws(blocks):
    # Sums of these are exact in any order.
    log_weights = np.float32(np.random.default_rng(0).integers(-16, 0, (301, 40)) / 8)
    log_weights[::3, ::5] = -np.inf

    def draw(log_weights):
        return block.resample(KEY, log_weights, log_weights, blocks)[::2]

    on_cpu = jax.jit(draw)(log_weights)
    jax.tree.map(assert_array_equal, as_on_a_gpu(draw)(log_weights), on_cpu)
    labels = np.arange(40) // blocks if np.isscalar(blocks) else blocks
    weights = special.softmax(by_block(np.maximum(log_weights, -1e4), labels), 0)
    assert np.all(abs(stats.offspring(on_cpu[1].T, 301).T - 301 * weights) < 1)
    assert np.isfinite(on_cpu[0]).all()
    assert_survivors_stay(np.asarray(on_cpu[1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"blocks": [0, 0, 2, 2, 3, 3]}, "no gaps.* lack 1"),
        ({"blocks": LABELS + 1}, "no gaps.* lack 0"),
        ({"blocks": LABELS - 1}, "no gaps.* from -1"),
        ({"blocks": [0, 1]}, "6 units but 2 labels"),
        ({"blocks": list("aabbcc")}, "not names.*np.unique"),
        ({"blocks": LABELS / 1}, "blocks.*integer"),
        ({"blocks": 0}, "blocks"),
        ({"log_weights": LOG_WEIGHTS[:, 0]}, r"shape \(N, U\)"),
        ({"log_weights": LOG_WEIGHTS.T}, r"shape \(N, U\)"),
        ({"particles": (X, X[:, 0])}, "first axis of U units"),
        ({"scheme": "systematic"}, "scheme must be a function"),
        pytest.param({"scheme": jr.soft}, "leaves equal weights", marks=slow),
        pytest.param(
            {"scheme": lambda key, w, count: jr.systematic(key, w) + count},
            "out of range in block 0",
            marks=slow,
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"particles": X, "log_weights": LOG_WEIGHTS, "blocks": LABELS} | change
    with pytest.raises((TypeError, ValueError), match=message):
        block.resample(KEY, **arguments)


def test_traced_blocks_are_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(block.resample)(KEY, X, LOG_WEIGHTS, LABELS)


@slow
def test_checkify_finds_no_fault_in_a_sound_call():
    draw = partial(block.resample, blocks=2)
    errors = checkify.user_checks | checkify.index_checks
    assert jax.jit(checkify.checkify(draw, errors))(KEY, X, LOG_WEIGHTS)[0].get() is None

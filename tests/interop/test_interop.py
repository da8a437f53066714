"""The adapters' own behaviour, without the libraries that they adapt to."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample
from jaxresample import conditional, interop
from jaxresample._checks.inputs import as_log_weights

KEY = jax.random.key(0)
# Eight systematic draws from these weights leave nothing to chance.
WEIGHTS = np.array([0.25, 0.0, 0.625, 0.125], np.float32)
ANCESTORS = [0, 0, 2, 2, 2, 2, 2, 3]
with np.errstate(divide="ignore"):
    LOGITS = np.log(WEIGHTS)

ON_WEIGHTS = [interop.for_blackjax, interop.for_smcx]
UNWEIGHTED_CALLS = {
    interop.for_blackjax: lambda adapted: adapted(KEY, WEIGHTS, 8),
    interop.for_smcx: lambda adapted: adapted(KEY, WEIGHTS, 8),
    interop.for_tfp: lambda adapted: adapted(LOGITS, 8, (), seed=KEY),
}


def best(key, log_weights, num_samples):
    """A user's scheme, which shows what it was given and is free to compile."""
    return jnp.full(num_samples, jnp.argmax(log_weights))


def first_three(key, log_weights, num_samples):
    """A user's weighted scheme."""
    return jaxresample.Weighted(jnp.arange(3), jnp.asarray(log_weights)[:3])


@pytest.mark.parametrize("adapter", ON_WEIGHTS)
def test_linear_weights_give_their_counts(adapter):
    adapted = adapter(jaxresample.systematic)
    for call in (adapted, jax.jit(adapted, static_argnames="num_samples")):
        assert call(KEY, WEIGHTS, num_samples=8).tolist() == ANCESTORS


@pytest.mark.parametrize("adapter", ON_WEIGHTS)
def test_a_weight_that_underflowed_in_the_same_program_is_zero(adapter):
    def zeros_seen(key, log_weights, num_samples):
        return log_weights == -jnp.inf

    run = jax.jit(lambda x: adapter(zeros_seen)(KEY, jnp.exp(x), 2))
    assert run(jnp.array([0.0, -1e30])).tolist() == [0, 1]


def test_blackjax_may_name_every_argument_and_want_fewer_draws():
    adapted = interop.for_blackjax(best)
    assert adapted(rng_key=KEY, weights=WEIGHTS, num_samples=2).tolist() == [2, 2]


@pytest.mark.parametrize("adapter", UNWEIGHTED_CALLS)
def test_ancestors_are_int32_even_with_x64(adapter):
    with jax.enable_x64(True):
        assert UNWEIGHTED_CALLS[adapter](adapter(best)).dtype == jnp.int32


@pytest.mark.parametrize("adapter", ON_WEIGHTS)
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (LOGITS, r"weights\[0\] is negative"),
        (WEIGHTS.reshape(2, 2), "weights must be a vector"),
        (np.zeros(4), "no positive weight"),
        (np.array([0.5, np.nan, 0, 0]), r"weights\[1\] is NaN"),
    ],
)
def test_bad_weights_are_named(adapter, weights, message):
    with pytest.raises(ValueError, match=message):
        adapter(jaxresample.systematic)(KEY, weights, 8)


@pytest.mark.parametrize("adapter", UNWEIGHTED_CALLS)
@pytest.mark.parametrize(
    "scheme",
    [
        jaxresample.soft,
        partial(jaxresample.partial_rejection, log_cap=0.0),
        jaxresample.chopthin,
        jaxresample.fearnhead_clifford,
    ],
)
def test_weighted_schemes_are_refused(adapter, scheme):
    with pytest.raises(TypeError, match="got a weighted one"):
        jax.eval_shape(lambda: UNWEIGHTED_CALLS[adapter](adapter(scheme)))


@pytest.mark.parametrize("adapter", UNWEIGHTED_CALLS)
def test_conditional_schemes_are_refused(adapter):
    with pytest.raises(TypeError, match="got a conditional one"):
        adapter(conditional.systematic)


@pytest.mark.parametrize("adapter", [*UNWEIGHTED_CALLS, interop.for_cuthbert])
def test_a_name_is_not_a_scheme(adapter):
    with pytest.raises(TypeError, match="scheme must be a function"):
        adapter("systematic")


def test_cuthbert_gets_indices_equal_logits_and_moved_positions():
    positions = {"x": np.arange(4) * 10, "v": np.eye(4)}
    adapted = interop.for_cuthbert(jaxresample.systematic)
    indices, logits, moved = adapted(key=KEY, logits=LOGITS, positions=positions, n=8)
    assert indices.tolist() == ANCESTORS
    assert logits.tolist() == [0] * 8
    for name, leaf in positions.items():
        np.testing.assert_array_equal(moved[name], leaf[ANCESTORS])


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, float])
@pytest.mark.parametrize("scheme", [jaxresample.systematic, jaxresample.soft])
def test_cuthbert_gets_the_types_of_a_skipped_step(x64, dtype, scheme):
    with jax.enable_x64(x64):
        logits = jnp.zeros(4, dtype)
        adapted = partial(interop.for_cuthbert(scheme), positions=None, n=4)
        indices, new, _ = jax.eval_shape(adapted, KEY, logits)
        assert indices.dtype == (jnp.int64 if x64 else jnp.int32)
        assert new.dtype == logits.dtype


def test_cuthbert_gets_a_weighted_schemes_weights_over_the_old_mean():
    adapted = interop.for_cuthbert(first_three)
    indices, logits, _ = adapted(KEY, LOGITS + 7, None, 3)
    assert indices.tolist() == [0, 1, 2]
    np.testing.assert_allclose(np.exp(logits), WEIGHTS[:3] / WEIGHTS.mean(), rtol=1e-5)
    assert adapted(KEY, jnp.full(4, -jnp.inf), None, 3)[1].tolist() == [0, 0, 0]


def test_cuthbert_pivot_in_is_the_slot_and_pivot_out_its_ancestor():
    adapted = interop.for_cuthbert(conditional.systematic)
    indices, logits, moved = jax.jit(adapted, static_argnames="n")(
        KEY, jnp.zeros(4), jnp.arange(4) * 10, n=4, pivot_in=1, pivot_out=2
    )
    assert indices.tolist() == [1, 2, 3, 0]
    assert logits.tolist() == [0] * 4
    assert moved.tolist() == [10, 20, 30, 0]


def test_cuthbert_sizes_must_agree():
    with pytest.raises(ValueError, match="n must be 4, got 3"):
        interop.for_cuthbert(conditional.systematic)(KEY, LOGITS, None, 3, 0, 0)
    with pytest.raises(ValueError, match="5 positions but 4 logits"):
        interop.for_cuthbert(best)(KEY, LOGITS, np.arange(5), 4)


@pytest.mark.parametrize("particles_dim", [0, 1, -1])
@pytest.mark.long
def test_tfp_resamples_each_batch_member_along_the_particle_axis(particles_dim):
    log_probs = np.random.default_rng(0).normal(size=(2, 3, 4)).astype(np.float32)
    ancestors = interop.for_tfp(best)(
        log_probs=log_probs,
        event_size=np.int32(5),
        sample_shape=(),
        particles_dim=particles_dim,
        seed=KEY,
        name="resample",
    )
    expected = log_probs.argmax(particles_dim, keepdims=True).repeat(5, particles_dim)
    np.testing.assert_array_equal(ancestors, expected)


@pytest.mark.parametrize("seed", [KEY, jax.random.PRNGKey(0)])
def test_tfp_gives_every_repeat_and_batch_member_its_own_key(seed):
    def noise(key, log_weights, num_samples):
        return jax.random.key_data(key)[:num_samples] >> 1

    drawn = interop.for_tfp(noise)(jnp.zeros((4, 3)), 1, [2], seed=seed)
    assert drawn.shape == (1, 2, 3)
    assert len(np.unique(drawn)) == 6


def given(key, log_weights, num_samples):
    """A user's scheme that ranks the weights as the library's own schemes would."""
    return jnp.argsort(as_log_weights(log_weights)[0])


@pytest.mark.parametrize("sample_shape", [(), (2,)])
@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_tfp_shifts_wide_log_probs_before_it_narrows_them(dtype, sample_shape):
    ranks = np.array([[3, 0], [1, 2], [0, 3], [2, 1]])
    log_probs = (ranks + np.array([-(10**12), 10**12])).astype(dtype)
    for values, expected in (log_probs, ranks), (log_probs[:, 0], ranks[:, 0]):
        drawn = interop.for_tfp(given)(values, 4, sample_shape, seed=KEY)
        first = drawn[:, 0] if sample_shape else drawn
        np.testing.assert_array_equal(first, expected.argsort(0))


@pytest.mark.parametrize("adapter", ON_WEIGHTS)
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_float64_weights_need_not_fit_in_float32(adapter, scale):
    weights = scale * WEIGHTS.astype(float)
    assert adapter(jaxresample.systematic)(KEY, weights, 8).tolist() == ANCESTORS


@pytest.mark.long
def test_a_bound_stays_on_the_scale_of_what_the_adapter_is_given():
    logits = np.array([-10.1, -40.1, -40.1, -40.1])
    scheme = partial(jaxresample.rejection, log_max_weight=-10.0)
    for ancestors in (
        interop.for_blackjax(scheme)(KEY, np.exp(logits), 4),
        interop.for_cuthbert(scheme)(KEY, logits, None, 4)[0],
        interop.for_tfp(scheme)(logits, 4, (2,), seed=KEY),
    ):
        assert not ancestors.any()


def test_a_masked_entry_is_a_weight_of_zero():
    weights, logits = (
        np.ma.array(np.where(WEIGHTS > 0, values, 9), mask=WEIGHTS == 0)
        for values in (WEIGHTS, LOGITS)
    )
    scheme = jaxresample.systematic
    assert interop.for_blackjax(scheme)(KEY, weights, 8).tolist() == ANCESTORS
    assert interop.for_smcx(scheme)(KEY, weights, 8).tolist() == ANCESTORS
    assert interop.for_tfp(scheme)(logits, 8, (), seed=KEY).tolist() == ANCESTORS
    assert interop.for_cuthbert(scheme)(KEY, logits, None, 8)[0].tolist() == ANCESTORS
    new = interop.for_cuthbert(lambda *_: first_three(KEY, LOGITS, 3))(KEY, logits, None, 3)
    np.testing.assert_allclose(np.exp(new[1]), WEIGHTS[:3] / WEIGHTS.mean(), rtol=1e-5)


def test_cuthbert_is_not_given_new_logits_that_have_lost_their_digits():
    logits = LOGITS.astype(float) - 1e9
    with pytest.raises(ValueError, match="Subtract their maximum"):
        interop.for_cuthbert(first_three)(KEY, logits, None, 3)
    drawn = interop.for_cuthbert(jaxresample.systematic)(KEY, logits, None, 8)
    assert drawn[0].tolist() == ANCESTORS


@pytest.mark.long
def test_a_dead_particle_reaches_neither_cuthberts_result_nor_its_gradient():
    @jax.jit
    @jax.value_and_grad
    def total(inputs):
        _, logits, moved = interop.for_cuthbert(jaxresample.soft)(KEY, *inputs, 8)
        return jnp.exp(logits) @ moved

    found, expected = (total((LOGITS, jnp.array([1, x, 2, 3]))) for x in (jnp.nan, 0.0))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(one).all() and np.array_equal(one, other)


def test_tfp_needs_a_seed():
    with pytest.raises(TypeError, match="Pass seed="):
        interop.for_tfp(best)(LOGITS, 4, ())


@pytest.mark.slow
def test_no_other_library_is_imported():
    peers = {"blackjax", "cuthbert", "cuthbertlib", "smcx", "tensorflow_probability"}
    script = f"import sys, jaxresample.interop; assert not {peers} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)

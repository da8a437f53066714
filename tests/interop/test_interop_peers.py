"""Each library's own algorithms, run on our schemes to answers known in closed form.

A comparison is a t-test over independent runs, with a false-alarm rate of 1e-5.
"""

from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxresample
from jaxresample import conditional, interop

pytestmark = [
    pytest.mark.peers,
    # TFP's own import sets this off.
    pytest.mark.filterwarnings("ignore:jax.core.pytype_aval_mappings:DeprecationWarning"),
]

FALSE_ALARM, RUNS, SIZE = 1e-5, 32, 2000
KEYS = jax.random.split(jax.random.key(0), RUNS)

# A static model: x ~ N(0, 1), and 1.5 is observed with noise of variance 1 / 4.
POSTERIOR = [stats.norm.logpdf(1.5, 0, np.sqrt(1.25)), 1.2]  # log-evidence, mean
SCHEDULE = jnp.array([0.1, 0.3, 0.6, 1.0])

# A stationary AR(1) state of variance 1, observed with noise of variance 1.
RHO, SIGMA = 0.8, 0.6
DATA = np.array([1.5, 2.0, 0.7, 1.9, -0.4, -1.6, -1.1, 0.3], np.float32)
LAGS = np.abs(np.subtract.outer(range(len(DATA)), range(len(DATA))))
LOG_LIKELIHOOD = stats.multivariate_normal.logpdf(DATA, cov=RHO**LAGS + np.eye(len(DATA)))


def agrees(estimates, truth):
    """Whether the runs centre on the truth, and are precise enough to tell."""
    estimates = np.asarray(estimates, float)
    assert np.all(stats.sem(estimates) < 0.03)
    return np.all(stats.ttest_1samp(estimates, np.array(truth)[None]).pvalue > FALSE_ALARM)


def each_key(run):
    return jax.jit(partial(jax.lax.map, run))(KEYS)


def too_flat(key, log_weights, num_samples):
    """A slightly wrong scheme, which every comparison with it has to notice."""
    return jaxresample.systematic(key, 0.7 * log_weights, num_samples)


def log_likelihood(x):
    return jnp.sum(norm.logpdf(1.5, x, 0.5))


def log_prior(x):
    return jnp.sum(norm.logpdf(x))


def blackjax_arguments(scheme):
    """The moves are so short that they cannot make up for bad resampling."""
    import blackjax

    walk = blackjax.additive_step_random_walk
    step = partial(walk.build_kernel(), random_step=blackjax.mcmc.random_walk.normal(0.02))
    return {
        "logprior_fn": log_prior,
        "loglikelihood_fn": log_likelihood,
        "mcmc_step_fn": step,
        "mcmc_init_fn": walk.init,
        "mcmc_parameters": {},
        "resampling_fn": interop.for_blackjax(scheme),
    }


def anneal(algorithm, key):
    first, key = jax.random.split(key)
    state = algorithm.init(jax.random.normal(first, (SIZE,)))
    rows = jax.random.split(key, len(SCHEDULE)), SCHEDULE
    return jax.lax.scan(
        lambda state, row: algorithm.step(row[0], state, row[1]), state, rows
    )


@pytest.mark.parametrize(
    ("scheme", "waste_free"),
    [
        (jaxresample.systematic, False),
        (too_flat, False),
        (jaxresample.ssp, True),
        (jaxresample.rejection, True),
    ],
)
def test_blackjax_tempered(scheme, waste_free):
    import blackjax
    from blackjax.smc.waste_free import waste_free_smc

    moves = {"num_mcmc_steps": 1}
    if waste_free:
        moves = {"num_mcmc_steps": None, "update_strategy": waste_free_smc(SIZE, 4)}
    algorithm = blackjax.tempered_smc(**blackjax_arguments(scheme), **moves)

    def run(key):
        state, info = anneal(algorithm, key)
        log_evidence = jnp.sum(info.log_likelihood_increment)
        return jnp.stack([log_evidence, state.weights @ state.particles])

    assert agrees(each_key(run), POSTERIOR) == (scheme is not too_flat)


@pytest.mark.parametrize("scheme", [jaxresample.stratified, jaxresample.metropolis])
def test_blackjax_persistent(scheme):
    import blackjax

    algorithm = blackjax.persistent_sampling_smc(
        **blackjax_arguments(scheme), n_schedule=len(SCHEDULE), num_mcmc_steps=1
    )

    def run(key):
        state, info = anneal(algorithm, key)
        return jnp.stack([state.log_Z, jnp.mean(state.particles)]), info.ancestors

    estimates, ancestors = each_key(run)
    assert agrees(estimates, POSTERIOR)
    # Step t draws from t populations; the rest of the array is padding.
    assert np.all(ancestors.max((0, 2)) < SIZE * np.arange(1, len(SCHEDULE) + 1))


@pytest.mark.parametrize(
    ("scheme", "adaptive", "x64"),
    [
        (jaxresample.systematic, False, False),
        (too_flat, False, False),
        (jaxresample.killing, True, True),
        (jaxresample.soft, True, False),
        (jaxresample.chopthin, False, False),
        (partial(jaxresample.partial_rejection, log_cap=-2.0), False, False),
    ],
)
def test_cuthbert_filter(scheme, adaptive, x64):
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import ess_decorator

    adapted = interop.for_cuthbert(scheme)
    method = build_filter(
        init_sample=jax.random.normal,
        propagate_sample=lambda key, x, y: RHO * x + SIGMA * jax.random.normal(key),
        log_potential=lambda previous, x, y: norm.logpdf(y, x),
        n_filter_particles=SIZE,
        resampling_fn=ess_decorator(adapted, 0.6) if adaptive else adapted,
    )

    def run(key):
        first, key = jax.random.split(key)
        states = cuthbert.filter(method, DATA, method.init_prepare(key=first), key=key)
        return states.log_normalizing_constant[-1]

    with jax.enable_x64(x64):
        assert agrees(each_key(run), LOG_LIKELIHOOD) == (scheme is not too_flat)


@pytest.mark.parametrize("last_draw", [jaxresample.systematic, jaxresample.soft])
def test_cuthbert_smooths_a_weighted_filter_if_its_own_scheme_is_unweighted(last_draw):
    """The docstring's warning is needed for as long as the weighted case disagrees."""
    import cuthbert
    from cuthbert.smc.backward_sampler import build_smoother
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.smc.smoothing import mcmc

    data = DATA[:2]
    method = build_filter(
        init_sample=jax.random.normal,
        propagate_sample=lambda key, x, y: RHO * x + SIGMA * jax.random.normal(key),
        log_potential=lambda previous, x, y: norm.logpdf(y, x),
        n_filter_particles=SIZE,
        resampling_fn=interop.for_cuthbert(jaxresample.soft),
    )
    smoother = build_smoother(
        lambda previous, x, y: norm.logpdf(x, RHO * previous, SIGMA),
        partial(mcmc.simulate, n_steps=2),
        interop.for_cuthbert(last_draw),
        SIZE,
    )

    def run(key):
        first, second, third = jax.random.split(key, 3)
        states = cuthbert.filter(method, data, method.init_prepare(key=first), key=second)
        return cuthbert.smoother(smoother, states, key=third).particles[1:].mean(1)

    prior = RHO ** LAGS[:2, :2]
    means = prior @ np.linalg.solve(prior + np.eye(2), data)
    assert agrees(each_key(run), means) == (last_draw is jaxresample.systematic)


@pytest.mark.parametrize("name", conditional.__all__)
def test_cuthbert_conditional_form_has_the_law_of_cuthberts_own(name):
    """No algorithm in cuthbert calls this form, so its own functions are the oracle."""
    from cuthbertlib import resampling

    logits = jnp.log(jnp.array([0.5, 0.2, 0.3]))

    def outcomes(function, seed):
        draw = jax.vmap(lambda key: function(key, logits, jnp.arange(3), 3, 1, 2))
        indices, _, moved = jax.jit(draw)(jax.random.split(jax.random.key(seed), 3000))
        np.testing.assert_array_equal(indices, moved)
        return Counter(map(tuple, indices.tolist()))

    ours = outcomes(interop.for_cuthbert(getattr(conditional, name)), 0)
    theirs = outcomes(getattr(resampling, name).conditional_resampling, 1)
    assert ours.keys() == theirs.keys()
    counts = [[ours[outcome], theirs[outcome]] for outcome in ours]
    assert stats.chi2_contingency(counts).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("scheme", "x64"),
    [(jaxresample.systematic, False), (too_flat, False), (jaxresample.residual, True)],
)
def test_smcx_filter(scheme, x64):
    import smcx

    def run(key):
        return smcx.bootstrap_filter(
            key,
            lambda key, size: jax.random.normal(key, (size, 1)),
            lambda key, x: RHO * x + SIGMA * jax.random.normal(key),
            lambda y, x: norm.logpdf(y[0], x[0]),
            jnp.asarray(DATA),
            SIZE,
            resampling_fn=interop.for_smcx(scheme),
            resampling_threshold=0.9,
        ).marginal_loglik

    with jax.enable_x64(x64):
        assert agrees(each_key(run), LOG_LIKELIHOOD) == (scheme is not too_flat)


@pytest.fixture
def tfp():
    from tensorflow_probability.substrates import jax as tfp

    return tfp


@pytest.mark.parametrize("scheme", [jaxresample.systematic, too_flat])
def test_tfp_filter_over_a_batch(tfp, scheme):
    """The runs are one batch, half of which sees the data negated."""
    normal, signs = tfp.distributions.Normal, jnp.resize(jnp.array([1.0, -1.0]), RUNS)

    def run(key):
        *_, increments = tfp.experimental.mcmc.particle_filter(
            observations=DATA[:, None] * signs,
            initial_state_prior=normal(jnp.zeros(RUNS), 1.0),
            transition_fn=lambda _, x: normal(RHO * x, SIGMA),
            observation_fn=lambda _, x: normal(x, 1.0),
            num_particles=SIZE,
            resample_fn=interop.for_tfp(scheme),
            unbiased_gradients=False,
            seed=key,
        )
        return increments.sum(0)

    assert agrees(jax.jit(run)(KEYS[0]), LOG_LIKELIHOOD) == (scheme is not too_flat)


# TFP's own resampler sets this off.
@pytest.mark.filterwarnings("ignore:shape requires ndarray:DeprecationWarning")
@pytest.mark.parametrize(("sample_shape", "particles_dim"), [((), 1), ((2,), 0), ((2,), 1)])
def test_tfp_lays_out_its_own_draws_alike(tfp, sample_shape, particles_dim):
    # One live particle in each batch member leaves nothing to chance.
    live = np.random.default_rng(0).integers(5, size=(3, 4))
    log_probs = jnp.log(jax.nn.one_hot(live, 5, axis=particles_dim))
    ours, theirs = (
        jax.jit(partial(function, log_probs, 6, sample_shape, particles_dim))(KEYS[0])
        for function in (
            interop.for_tfp(jaxresample.systematic),
            tfp.experimental.mcmc.resample_systematic,
        )
    )
    np.testing.assert_array_equal(ours, theirs, strict=True)

"""The smoothed gradient against exact filters. `assert_mean` has the false-alarm rate."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.scipy.stats import norm

import jaxresample as jr
from jaxresample.gradients import smoothed
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import GAPPY, KEY, OBSERVED, THETA, Y, assert_mean, over_keys

slow = pytest.mark.slow


def run(theta, key, ys=GAPPY, size=2000, model=ss.linear_model, proposals=1, **options):
    gradient = smoothed(ss.linear_density(theta), num_proposals=proposals)
    options = {"gradient": gradient, "observed": ~np.isnan(ys)} | options
    return jr.particle_filter(key, model(theta), ys, size, **options)


def log_likelihood(theta, key, **options):
    return run(theta, key, **options).log_likelihood


def scores(function, count=64, theta=THETA):
    return jax.lax.map(partial(jax.grad(function), theta), jax.random.split(KEY, count))


@pytest.mark.long
def test_the_score_and_the_derivative_of_a_summary_match_kalman():
    def both(theta, key):
        result = run(theta, key, summary=ss.weighted_mean)
        return jnp.append(result.summaries, result.log_likelihood)

    def exact(theta):
        filtered = ss.kalman(GAPPY, theta)
        return np.append(filtered.means, filtered.log_likelihood)

    slopes = over_keys(partial(jax.jacfwd(both), THETA), 100)
    assert_mean(slopes, ss.finite_differences(exact, THETA).T, resolution=0.15)


@slow
@pytest.mark.optimised
def test_on_a_long_series_the_variance_grows_as_its_length_and_the_hessian_is_right():
    theta = np.array([0.9, 1, 1], np.float32)
    ys = ss.simulate(1000, theta)

    def by_length(decay, key):
        increments = run(jnp.array([decay, 1, 1]), key, ys, 500, observed=None).increments
        return jnp.stack([increments[:250].sum(), increments.sum()])

    def derivatives(key):
        return jax.jvp(lambda decay: jax.jacfwd(by_length)(decay, key), (0.9,), (1.0,))

    first, second = jax.lax.map(derivatives, jax.random.split(KEY, 60))
    assert np.sqrt(np.mean((first[:, 1] - ss.kalman_score(ys, theta)[0]) ** 2)) < 5
    # Linear growth gives 4, and quadratic growth 16. The log of the ratio has sd 0.23.
    assert np.var(first[:, 1]) / np.var(first[:, 0]) < 9
    np.testing.assert_allclose(
        np.mean(second[:, 1]), ss.kalman_hessian(ys, theta)[0, 0], rtol=0.03
    )


@slow
def test_discrete_states_match_the_forward_algorithm():
    # Some transitions are impossible, and their log has a NaN derivative.
    def tilted(theta, np=jnp):
        stay = ss.TRANSITION.astype(theta.dtype) * np.exp(theta[0] * np.eye(3))
        show = ss.EMISSION.astype(theta.dtype) ** theta[1]
        return stay / stay.sum(1, keepdims=True), show / show.sum(1, keepdims=True)

    def estimate(theta, key):
        transition, emission = tilted(theta)
        model = ss.hidden_markov_model()._replace(
            propagate=lambda key, x, _: jax.random.choice(key, 3, p=transition[x]),
            log_weight=lambda _, x, symbol: jnp.log(emission[x, symbol]),
        )
        gradient = smoothed(lambda previous, x, _: jnp.log(transition[previous, x]))
        return jr.particle_filter(
            key, model, symbols, 2000, gradient=gradient
        ).log_likelihood

    symbols, theta = np.tile(ss.SYMBOLS, 4), np.array([0.3, 1.2], np.float32)
    exact = ss.finite_differences(
        lambda theta: ss.forward_algorithm(symbols, *tilted(theta, np)), theta
    )
    assert np.all(abs(exact) > 0.25)
    assert_mean(scores(estimate, theta=theta), exact, resolution=0.1)


@slow
def test_a_guided_filter_whose_weight_reads_the_previous_state():
    def estimate(theta, key):
        def log_propagate(previous, x, row):
            return norm.logpdf(x, *ss.optimal_proposal(theta, previous, row))

        model, rows = ss.guided_model(theta), (GAPPY, OBSERVED)
        return jr.particle_filter(
            key, model, rows, 2000, observed=OBSERVED, gradient=smoothed(log_propagate)
        ).log_likelihood

    assert_mean(scores(estimate), ss.kalman_score(GAPPY), resolution=0.15)


@slow
def test_parameters_of_init_need_no_density():
    def model(start):
        mean, scale = start
        return ss.linear_model()._replace(
            init=lambda k: mean + scale * jax.random.normal(k)
        )

    def exact(start):
        decay, drift, noise = THETA.astype(float)
        spread = (decay * start[1]) ** 2 + drift**2 + noise**2
        return -0.5 * (np.log(spread) + (2 - decay * start[0]) ** 2 / spread)

    gradient, start = smoothed(ss.linear_density()), np.array([-0.5, 1.5], np.float32)
    estimate = partial(log_likelihood, ys=np.float32([2]), model=model, gradient=gradient)
    expected = ss.finite_differences(exact, start)
    assert_mean(scores(estimate, theta=start), expected, resolution=0.05)


@slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"scheme": jr.soft, "ess_threshold": 1, "proposals": 3, "remat": True},
        lambda: {"scheme": jr.chopthin, "model": ss.batched_model, "order": jnp.argsort},
        lambda: {"lookahead": lambda x, y: -0.2 * (y - x) ** 2, "in_place": True},
        lambda: {"mesh": line(2, explicit=True), "ess_threshold": 0.8},
    ],
    ids=["soft", "batched", "lookahead", "mesh"],
)
def test_it_holds_with_the_filters_options(options):
    score = jax.jit(jax.grad(partial(log_likelihood, **options())))
    samples = [score(THETA, key) for key in jax.random.split(KEY, 100)]
    assert_mean(samples, ss.kalman_score(GAPPY), resolution=0.2)


@slow
def test_it_goes_on_through_padded_parts():
    def estimate(theta, key):
        gradient = smoothed(ss.linear_density(theta))
        online = jr.make_filter(ss.linear_model(theta), 2000, gradient=gradient)

        def part(state, inputs):
            key, ys, count = inputs
            return online.run(key, state, ys, num_rows=count)[0], None

        keys = jax.random.split(key, 3)
        inputs = keys[1:], np.r_[Y, np.full(4, np.nan, Y.dtype)].reshape(2, 7), np.r_[7, 3]
        return jax.lax.scan(part, online.init(keys[0]), inputs)[0].log_likelihood

    assert_mean(scores(estimate, 128), ss.kalman_score(Y), resolution=0.2)


@slow
def test_particles_that_die_leave_it_right():
    # Independent N(mean, 1) states, with the likelihood max(x, 0) in every row.
    def estimate(mean, key):
        model = jr.Model(
            jax.random.normal,
            lambda key, *_: mean + jax.random.normal(key),
            lambda _, x, y: jnp.log(jnp.maximum(x, 0) * mean / mean),
        )
        gradient = smoothed(lambda _, x, y: norm.logpdf(x, mean))
        return jr.particle_filter(
            key, model, Y[:3], 2000, ess_threshold=0.2, gradient=gradient
        ).log_likelihood

    expected = 3 * norm.cdf(0.5) / (0.5 * norm.cdf(0.5) + norm.pdf(0.5))
    assert_mean(scores(estimate, 128, 0.5), expected, resolution=0.06)


@slow
def test_a_zero_coefficient_gives_smoothed_sums_online():
    def sums(coefficients, key):
        def log_weight(previous, x, y):
            terms = jnp.stack([x, x * x, previous * x])
            return norm.logpdf(y, x, THETA[2]) + coefficients @ terms

        model = ss.linear_model()._replace(log_weight=log_weight)
        result = jr.particle_filter(
            key, model, Y, 2000, gradient=smoothed(ss.linear_density())
        )
        return jnp.cumsum(result.increments)

    def exact(ys):
        mean, covariance = ss.smoothed_law(ys)
        products = covariance + np.outer(mean, mean)
        return mean[1:].sum(), np.diag(products)[1:].sum(), np.trace(products, 1)

    samples = over_keys(partial(jax.jacfwd(sums), jnp.zeros(3)), 64)
    assert_mean(samples, [exact(Y[: t + 1]) for t in range(len(Y))], resolution=0.2)


@slow
def test_it_changes_no_value_and_adds_no_work_without_a_derivative():
    def compiled(**options):
        return jax.jit(partial(run, size=64, **options)).lower(THETA, KEY).compile()

    plain, ours = compiled(gradient=None), compiled()
    ss.assert_same(ours(THETA, KEY), plain(THETA, KEY), 0)
    assert ours.cost_analysis()["flops"] == plain.cost_analysis()["flops"]


@slow
@pytest.mark.optimised
def test_forward_mode_needs_no_memory_for_each_row_and_particle():
    estimate = partial(log_likelihood, ys=np.zeros(1000, np.float32), size=10_000)
    program = jax.jit(jax.jacfwd(estimate)).lower(THETA, KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * 10_000 // 2


@slow
def test_a_density_that_rules_out_the_draws_does_not_pass():
    def estimate(theta):
        def log_propagate(previous, x, y):
            return jnp.where(x > 0, ss.linear_density(theta)(previous, x, y), -jnp.inf)

        return log_likelihood(theta, KEY, size=16, gradient=smoothed(log_propagate))

    checked = jax.value_and_grad(
        lambda x: checkify.checkify(estimate)(x)[::-1], has_aux=True
    )
    (value, error), score = jax.jit(checked)(THETA)
    assert np.isfinite(value) and np.all(np.isnan(score))
    assert "log_propagate is not finite" in error.get()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"move": lambda key, x, *_: x}, ValueError, "cannot follow a move"),
        (lambda: {"gradient": smoothed}, TypeError, "gradient must be None"),
        (lambda: {"gradient": smoothed(None)}, TypeError, "gradients.discounted"),
        (lambda: {"gradient": smoothed(lambda x: x)}, TypeError, "previous, x, data_t"),
        (lambda: {"gradient": smoothed(lambda *_: Y)}, ValueError, "log_propagate must"),
        (lambda: {"proposals": 0}, ValueError, "num_proposals"),
        (lambda: {"gradient": jr.gradients.discounted(1.5)}, ValueError, "between 0 and 1"),
    ],
)
def test_a_mistake_is_named(options, error, message):
    with pytest.raises(error, match=message):
        jax.grad(log_likelihood)(THETA, KEY, size=8, **options())

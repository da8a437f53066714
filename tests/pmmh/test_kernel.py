"""One chain's steps: what is kept, what is rejected, and what is refused."""

import pickle
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import jaxresample as jr
from jaxresample import pmmh
from tests.support.state_space import KEY, Y, assert_mean, assert_same, linear_model


def flat(*arguments):
    return 0.0


def run(step, state, num_steps, key=KEY):
    """Every state and every info."""

    def one(state, key):
        state, info = step(key, state)
        return state, (state, info)

    return lax.scan(one, state, jax.random.split(key, num_steps))[1]


def test_failed_proposals_are_rejected_and_counted_and_the_estimate_is_kept():
    def log_prior(x):
        return jnp.select([x[0] > 1, x[0] < -1], [-jnp.inf, jnp.nan], 0.0)

    def run_filter(key, x):
        failures = [x[1] > 1, x[1] < -1, x[1] < -0.5]
        return jnp.select(failures, [jnp.nan, jnp.inf, -jnp.inf], jax.random.normal(key))

    init, step = pmmh.kernel(log_prior, run_filter)
    states, infos = jax.device_get(run(step, init(KEY, np.zeros(2)), 2000))
    assert np.all(states.parameters >= [-1, -0.5]) and np.all(states.parameters <= 1)
    assert np.isfinite(states.log_likelihood).all()
    failed = infos.log_likelihood[infos.invalid]
    assert set(map(str, failed)) == {"nan", "inf", "-inf"}
    assert not infos.probability[infos.invalid].any()
    np.testing.assert_array_equal(states.num_invalid, infos.invalid.cumsum())
    np.testing.assert_array_equal(np.diff(states.log_likelihood) != 0, infos.accepted[1:])
    assert infos.accepted[-200:].any()


@pytest.mark.long
@pytest.mark.parametrize("first", [-np.inf, np.nan, np.inf])
def test_a_failed_first_estimate_does_not_trap_a_chain(first):
    init, step = pmmh.kernel(flat, lambda key, x: jnp.where(x == 0, first, -1e6))
    state, info = jax.jit(step)(KEY, init(KEY, 0.0))
    assert info.accepted and state.log_likelihood == -1e6


@pytest.mark.long
def test_the_filter_never_sees_parameters_of_zero_prior():
    seen = []

    def run_filter(key, x):
        jax.debug.callback(seen.append, x)
        return 0.0

    init, step = pmmh.kernel(lambda x: jnp.where(x > 0, 0.0, -jnp.inf), run_filter)
    keys = jax.random.split(KEY, 20)
    _, infos = jax.jit(jax.vmap(step, (0, None)))(keys, init(KEY, 0.01))
    jax.effects_barrier()
    assert infos.invalid.any() and len(seen) > 20 and min(seen) > 0


@pytest.mark.long
def test_it_is_one_move_of_a_gibbs_sampler():
    """With h ~ N(0, 1), x ~ N(h, 1) and 3 ~ N(x, 1), the posterior means are 1 and 2."""

    def kernel(h):
        noisy = lambda key, x: stats.norm.logpdf(3.0, x) + jax.random.normal(key)  # noqa: E731
        return pmmh.kernel(lambda x: stats.norm.logpdf(x, h), noisy)

    def sweep(key, state):
        h_key, x_key = jax.random.split(key)
        h = state.parameters / 2 + jax.random.normal(h_key) / 2**0.5
        return kernel(h)[1](x_key, state)[0], h

    def chain(key):
        states, hs = run(sweep, kernel(0.0)[0](key, 0.0), 1000, jax.random.fold_in(key, 1))
        return jnp.stack([hs[300:].mean(), states.parameters[300:].mean()])

    assert_mean(
        jax.jit(jax.vmap(chain))(jax.random.split(KEY, 200)), [1, 2], resolution=0.1
    )


@pytest.mark.long
def test_a_step_exports_and_its_results_pickle_under_public_names():
    def run_filter(key, decay):
        return jr.particle_filter(key, linear_model((decay, 0.6, 0.9)), Y, 8, history=True)

    init, step = pmmh.kernel(flat, run_filter, bounds=(-1, 1))
    state, step = jax.jit(init)(KEY, 0.5), jax.jit(step)
    words = jax.random.key_data(KEY)
    exported = jax.export.export(step, platforms=["cpu", "cuda", "tpu"])(words, state)
    blob, stored = exported.serialize(), pickle.dumps(step(words, state))
    assert b"jaxresample.pmmh" in stored and b"pmmh._" not in stored
    assert_same(jax.export.deserialize(blob).call(words, state), pickle.loads(stored))
    assert state.path.shape == Y.shape
    with pytest.raises(ValueError, match="start new chains"):
        step(words, replace(state, path=None))


class Pair(NamedTuple):
    a: float
    b: float


INF = np.inf


@pytest.mark.long
@pytest.mark.parametrize(
    ("parameters", "bounds", "lows", "highs"),
    [
        ((1, 1.0), (0, 2), [0, 0], [2, 2]),
        ((1.0, 1.0), (None, (0, 2)), [-INF, 0], [INF, 2]),
        ([1.0, 1.0], [(None, 2), (0, None)], [-INF, 0], [2, INF]),
        (Pair(1.0, 1.0), Pair((0, 2), None), [0, -INF], [2, INF]),
        ({"a": 1.0, "b": {"c": 1.0}}, {"b": (0, INF)}, [-INF, 0], [INF, INF]),
        ({"a": np.ones(2)}, {"a": ([0, -1], 3)}, [0, -1], [3, 3]),
    ],
)
def test_bounds_are_a_prefix_of_the_parameters(parameters, bounds, lows, highs):
    state = pmmh.kernel(flat, flat, bounds=bounds)[0](KEY, parameters)
    assert jax.tree.structure(state.parameters) == jax.tree.structure(parameters)
    np.testing.assert_array_equal(state.bounds, [lows, highs])


START = {"decay": 0.5, "rates": np.array([1.0, -2.0])}


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"rates": (0, None)}, r"parameters\['rates'\]\[1\] = -2, .* 0 and inf"),
        ({"decay": (0.5, 1)}, r"parameters\['decay'\] = 0.5, .* strictly"),
        ({"decay": (1, 0)}, r"parameters\['decay'\] = 0.5, .* 1 and 0"),
        ({"dacay": (0, 1)}, r"which are \['decay'\], \['rates'\]; got .*dacay"),
        ({"decay": 0}, r"bounds\['decay'\] must be a pair"),
        ({"rates": (np.zeros(3), None)}, r"bounds\['rates'\] .* shape"),
        ([(0, 1)], "must be a pair"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, message):
    with pytest.raises(ValueError, match=message):
        pmmh.kernel(flat, flat, bounds=bounds)[0](KEY, START)


@pytest.mark.long
def test_a_start_of_zero_prior_is_refused_by_name():
    def log_prior(p):
        return stats.norm.logpdf(p["decay"]) + stats.expon.logpdf(p["rates"]).sum()

    init, _ = pmmh.kernel(log_prior, flat)
    with pytest.raises(ValueError, match=r"with parameters\['rates'\]\[1\] = -2\. Start"):
        init(KEY, START)
    with pytest.raises(ValueError, match=r"\[0\] = -1, parameters\['rates'\]\[1\] = -1\."):
        init(KEY, START | {"rates": -np.ones(2)})


@pytest.mark.long
def test_a_traced_start_out_of_bounds_is_nan_and_checkify_says_why():
    from jax.experimental import checkify

    init, step = pmmh.kernel(flat, flat, bounds=(0, 1))
    error, state = jax.jit(checkify.checkify(init))(KEY, jnp.array([0.5, 2.0]))
    assert "Number 1 of the start" in error.get()
    assert np.isnan(jax.jit(step)(KEY, state)[0].parameters[1])


@pytest.mark.parametrize(
    ("log_prior", "run_filter", "start", "message"),
    [
        (flat, flat, {"count": np.arange(2)}, r"\['count'\] has dtype int"),
        (flat, flat, {}, "at least one parameter"),
        (flat, lambda parameters: 0.0, 1.0, r"run_filter\(key, parameters\)"),
        (1.0, flat, 1.0, "log_prior must be a function"),
        (lambda x: x, flat, np.ones(2), "Sum over the parameters"),
        (flat, lambda key, x: x, np.ones(2), "one log-likelihood"),
        (flat, lambda key, x: None, 1.0, "one log-likelihood"),
    ],
)
def test_bad_arguments_are_refused(log_prior, run_filter, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmmh.kernel(log_prior, run_filter)[0](KEY, start)


def test_step_refuses_what_is_not_one_state():
    init, step = pmmh.kernel(flat, flat)
    with pytest.raises(TypeError, match="init"):
        step(KEY, 1.0)
    with pytest.raises(ValueError, match="vmap"):
        step(KEY, jax.tree.map(lambda leaf: leaf[None], init(KEY, 1.0)))

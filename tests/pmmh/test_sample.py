"""Whole runs: the warm-up, going on, the warnings, and what other tools make of them."""

import pickle
import re
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jr
from jaxresample import pmmh
from tests.support.state_space import KEY, linear_model, over_keys, simulate

pytestmark = pytest.mark.long

YS, START, BOUNDS = simulate(40), {"decay": 0.5}, {"decay": (-1, 1)}


def flat(*arguments):
    return 0.0


def run_filter(key, parameters, size=100, noise=0.9):
    # As an array, the noise is an input of the program, which the tests then share.
    model = linear_model((parameters["decay"], 0.6, jnp.array(noise, float)))
    return jr.particle_filter(key, model, YS, size, history=True)


def sample(start=START, run_filter=run_filter, **options):
    options = {"bounds": BOUNDS, "num_warmup": 200, "num_samples": 100} | options
    return pmmh.sample(KEY, flat, run_filter, start, **options)


first_chains = cache(sample)


def assert_equal(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def draws(chains):
    return chains.parameters, chains.log_likelihood, chains.accepted, chains.paths


def test_a_pickled_state_goes_on_as_one_long_run_and_compiles_nothing(caplog):
    first = pickle.loads(pickle.dumps(first_chains()))
    second = sample(first.state, bounds=None)
    with jax.log_compiles():
        assert_equal(sample(first.state, bounds=None), second)
        thinned = sample(thin=2)
    assert "Compiling" not in caplog.text
    assert_equal(sample(first.state), second)
    joined = jax.tree.map(
        lambda *parts: np.hstack(parts)[:, 1::2], *map(draws, [first, second])
    )
    assert_equal(draws(thinned), joined)
    assert_equal(thinned.state, second.state)
    # The proposal was frozen.
    assert_equal(first.state.proposal, second.state.proposal)


def test_a_path_changes_with_its_draw():
    chains = jax.device_get(first_chains())
    assert chains.paths.shape == (4, 100, len(YS))
    for values in (chains.parameters["decay"], chains.paths[..., -1]):
        np.testing.assert_array_equal(np.diff(values) != 0, chains.accepted[:, 1:])


def test_the_chains_begin_apart_even_with_no_warm_up():
    with warnings.catch_warnings(action="ignore"):
        decays = sample(num_warmup=0).parameters["decay"]
    assert len(np.unique([*decays[:, 0], START["decay"]])) == 5


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_takes_the_parameters_as_they_are():
    import arviz

    parameters = first_chains().parameters
    groups = parameters if arviz.__version__.startswith("0.") else {"posterior": parameters}
    decays = arviz.from_dict(groups).posterior["decay"]
    assert dict(decays.sizes) == {"chain": 4, "draw": 100}
    np.testing.assert_array_equal(decays, parameters["decay"])
    assert arviz.rhat(parameters)["decay"] < 1.3


def test_memory_holds_a_history_for_each_chain_and_not_for_each_draw():
    def run(key):
        large = partial(run_filter, size=2000)
        return pmmh.sample(key, flat, large, START, bounds=BOUNDS, num_samples=500)

    # Particles, log-weights and ancestors, of four bytes each.
    history = 12 * len(YS) * 2000
    used = jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes
    assert used < 2 * 4 * history


def test_the_number_of_particles_that_a_warning_names_quiets_the_likelihood():
    sharp = partial(run_filter, noise=0.2)
    with pytest.warns(UserWarning, match="too noisy.* in place of 100") as caught:
        sample(run_filter=sharp)
    assert caught[0].filename == __file__
    size = int(re.search(r"N = ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    runs = over_keys(lambda key: sharp(key, {"decay": 0.8}, size).log_likelihood, 100)
    assert 0.3 < runs.std() < 1.7


def test_a_bad_start_or_state_is_refused():
    chains = first_chains()
    with pytest.raises(ValueError, match=r"parameters\['decay'\] = 2,"):
        sample({"decay": 2})
    with pytest.raises(ValueError, match=r"parameters\['decay'\] = .* -1 and -0.9"):
        sample(chains.state, bounds=(-1, -0.9))
    with pytest.raises(TypeError, match="pass its state"):
        sample(chains)
    with pytest.raises(ValueError, match="one leading axis"):
        sample(jax.tree.map(lambda leaf: leaf[0], chains.state))
    for name in ("num_chains", "num_samples", "thin"):
        with pytest.raises(ValueError, match=name):
            sample(**{name: 0})


# A correlated normal posterior, whose scales differ by a factor of ten million.
CENTRE, SCALES = np.float32([1, 0, 5e3]), np.array([1e-4, 1, 1e3])
WHITEN = np.linalg.inv(SCALES[:, None] * np.linalg.cholesky(0.9 + 0.1 * np.eye(3)))


def sample_normal(noise=0.0, spike=0.0, failures=0.0, key=KEY, **options):
    """The estimate has normal noise, and may be far too high at times, or fail."""
    noise, spike, failures = map(jnp.float32, (noise, spike, failures))

    def estimate(key, x):
        error = jax.random.normal(key)
        exact = -0.5 * jnp.sum((np.float32(WHITEN) @ (x - CENTRE)) ** 2)
        fails = jax.random.uniform(jax.random.fold_in(key, 1)) < failures
        return jnp.where(
            fails, jnp.nan, exact + noise * error + jnp.where(error > 3.3, spike, 0)
        )

    # The start is 2,000 standard deviations away.
    return pmmh.sample(key, flat, estimate, np.float32([1.2, 3, 1]), **options)


@pytest.mark.filterwarnings("ignore:Chain .* stuck", "ignore:.*too noisy")
@pytest.mark.parametrize("noise", [0, 1.2, 2.5])
def test_the_warm_up_finds_the_best_steps_whatever_the_noise(noise):
    """In every direction they are about 2.4 / sqrt(D) standard deviations long.

    With a noise of 2.5, no step at all is accepted more than 8% of the time.
    """
    runs = [sample_normal(noise, key=key) for key in jax.random.split(KEY, 5)]
    lengths = [np.linalg.svdvals(WHITEN @ run.state.proposal[0]) * 3**0.5 for run in runs]
    longest, _, shortest = np.median(lengths, axis=0)
    assert 1.4 < shortest < longest < 4.5
    for run in runs:
        assert np.all(abs((np.asarray(run.parameters) - CENTRE) @ WHITEN.T) < 6)


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"noise": 4}, r"too noisy.* about [345]\.\d\. .* [12]\d times as many particles"),
        (
            {"noise": 1, "spike": 20},
            r"^Chain \d stuck for \d+ of its 1000 steps.* times as",
        ),
        ({"spike": 20}, r"^Chain \d stuck .* longer warm-up"),
        ({"failures": 1}, r"Chains \[0, 1, 2, 3\] found no finite log-likelihood"),
    ],
)
def test_trouble_is_reported(trouble, message):
    with pytest.warns(UserWarning, match=message):
        sample_normal(**trouble)


def test_estimates_that_often_fail_are_counted_and_do_not_stop_the_chains():
    chains = sample_normal(failures=0.5)
    assert np.isfinite(chains.log_likelihood).all()
    shares = np.divide(chains.state.num_invalid, np.asarray(chains.state.num_steps))
    # Each share has a standard deviation of 0.012.
    np.testing.assert_allclose(shares, 0.5, atol=0.06)


def test_progress_is_shown_to_the_end(capsys):
    sample_normal(progress=True)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_with_x64_the_parameters_keep_their_type_and_runs_can_be_mapped(dtype):
    def posterior_mean(y):
        estimate = lambda key, x: -0.5 * (x - y) ** 2  # noqa: E731
        return pmmh.sample(
            KEY, flat, estimate, dtype(1), bounds=(-50, 50)
        ).parameters.mean()

    with jax.enable_x64(True):
        means = jax.vmap(posterior_mean)(np.array([-3, 4], dtype))
    assert means.dtype == dtype
    # Each has a standard deviation near 0.04.
    np.testing.assert_allclose(means, [-3, 4], atol=0.25)

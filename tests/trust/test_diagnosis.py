"""`diagnose` finds the rows that were spoiled, and gives each kind its own remedy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample import diagnose
from tests.support import state_space as ss

YS = ss.simulate(40)


@jax.jit
def run(ys, noise=0.9, threshold=0.5, num_rows=40, observed=True):
    model = ss.linear_model((0.8, 0.6, noise))
    # A row of 100 or -100 stands for a log-weight of +inf or -inf.
    model = model._replace(
        log_weight=lambda p, x, y, usual=model.log_weight: jnp.where(
            abs(y) == 100, y * jnp.inf, usual(p, x, y)
        )
    )
    options = {"ess_threshold": threshold, "num_rows": num_rows}
    flags = jnp.broadcast_to(observed, ys.shape)
    return jr.particle_filter(ss.KEY, model, ys, 500, observed=flags, **options)


def result(changes=(), noise=0.9, threshold=0.5, num_rows=40, observed=None):
    ys = YS.copy()
    for row, value in dict(changes).items():
        ys[row] = value
    flags = np.ones(40, bool) if observed is None else observed
    return run(ys, noise, threshold, num_rows, flags)


def advice(found):
    return " ".join(str(found).split())


@pytest.mark.parametrize("num_rows", [40, 12, 0])
def test_a_healthy_run_says_so_whatever_its_padding(num_rows):
    found = diagnose(result(num_rows=num_rows))
    assert found.ok is True and not len(found.failed_rows) + len(found.collapsed_rows)
    assert "no row failed or collapsed" in advice(found).lower()


@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "NaN"), (-100, "weight zero"), (100, "+inf")]
)
def test_a_failed_row_is_named_with_its_cause(value, words):
    found = diagnose(result({7: value}))
    assert not found.ok and list(found.failed_rows) == [7] and not len(found.collapsed_rows)
    assert "row 7" in advice(found) and words in advice(found)
    assert "Collapsed" not in advice(found)


def test_an_outlier_is_told_from_collapse_in_most_rows():
    outlier, most = diagnose(result({20: 30})), diagnose(result(noise=0.002))
    assert not outlier.ok and list(outlier.collapsed_rows) == [20]
    assert "heavier tails" in advice(outlier) and "lookahead" not in advice(outlier)
    assert not most.ok and len(most.collapsed_rows) > 20 and not len(most.failed_rows)
    assert "lookahead" in advice(most) and "heavier tails" not in advice(most)


def test_collapse_in_the_first_observed_row_points_to_the_units():
    observed = np.arange(40) > 0
    assert "units of the data" in advice(diagnose(result({1: 30}, observed=observed)))
    assert "units of the data" not in advice(diagnose(result({2: 30}, observed=observed)))


def test_an_outlier_among_few_particles_asks_for_more_first():
    many = result({20: 30})
    few = many._replace(log_weights=many.log_weights[:100])
    assert "so few particles" in advice(diagnose(few))
    assert "so few particles" not in advice(diagnose(many))


@pytest.mark.long
def test_noise_that_all_particles_share_is_pointed_out():
    shared = ss.linear_model()._replace(
        propagate=lambda key, x, y: 0.1 * x + jax.random.normal(ss.KEY)
    )
    found = diagnose(jr.particle_filter(ss.KEY, shared, YS, 500))
    assert "the key that it is given" in advice(found)
    assert "the key that it is given" not in advice(diagnose(result()))


def test_missing_rows_do_not_make_collapse_look_rare():
    found = diagnose(result(noise=0.002, observed=np.arange(40) % 15 == 5))
    assert "lookahead" in advice(found)


def test_a_filter_that_never_resamples_is_told_to():
    assert "ess_threshold" in advice(diagnose(result(threshold=0.0)))


def test_a_start_that_had_failed_is_not_healthy():
    found = diagnose(result()._replace(log_likelihood=-np.inf))
    assert not found.ok and "start" in advice(found)


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_batch_names_its_runs(shape):
    runs = [result(), result({3: np.nan}), result({20: 30}), result(num_rows=5)]
    batch = jax.tree.map(lambda *x: np.reshape(x, shape + x[0].shape), *runs)
    found = diagnose(batch)
    assert list(found.failed_rows) == [3] and list(found.collapsed_rows) == [20]
    assert "row 3, in run 1" in advice(found) and "row 20, in run 2" in advice(found)


def test_a_diagnosis_is_a_pytree_that_can_be_stored():
    found = diagnose(result({3: np.nan, 20: 30}))
    exported = jax.export.export(jax.jit(lambda x: x))(found).serialize()
    for copy in (
        pickle.loads(pickle.dumps(found)),
        jax.export.deserialize(exported).call(found),
    ):
        assert str(copy) == str(found)
        assert_array_equal(copy.failed_rows, [3])


def test_a_mistake_is_named():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(diagnose)(result())
    with pytest.raises(TypeError, match="pass the second"):
        diagnose((None, result()))
    with pytest.raises(TypeError, match="Give particle_filter the same key"):
        diagnose(jr.Smoothed(*np.zeros(4)))

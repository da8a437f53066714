"""Bounds, caps and new weights stay on the user's scale, whatever their types."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample._checks.bounds import with_bound

KEY = jax.random.key(0)
GAPS = np.array([0, -50, -50, -50, -50])


@pytest.mark.parametrize("held", ["host", "device", "traced"])
@pytest.mark.parametrize(
    ("log_weights", "bound", "gap"),
    [
        (GAPS - 10.1, -10.0, 0.1),
        (GAPS + 1e6 + 0.03, 1e6, -0.03),
        (GAPS + 1e9 + 0.25, 10**9 + 1, 0.75),
        (GAPS + 2**30 + 1, 2**30 - 2, -3),
        (jnp.int32(GAPS + 2**30 + 1), 2**30 - 2, -3),
        (jnp.int32(GAPS - 2**30 + 1), -(2.0**30), -1),
        (jnp.int8(GAPS + 100), 99.5, -0.5),
        (np.ma.masked_equal(GAPS + 2**30 + 1, 2**30 - 49), 2**30, -1),
        (GAPS - 10.1, np.inf, np.inf),
    ],
)
def test_a_bound_keeps_its_distance_from_the_largest(log_weights, bound, gap, held):
    def distance(bound):
        checked, _, moved = with_bound(log_weights, bound, "bound")
        return moved - checked[0]

    function = jax.jit(distance) if held == "traced" else distance
    assert_allclose(function(jnp.asarray(bound) if held == "device" else bound), gap, 1e-6)


def test_host_values_are_subtracted_before_they_are_narrowed():
    assert with_bound(GAPS + 2**60 + 1, 2**60 + 3, "bound")[2] == 2
    assert with_bound(jnp.int32(GAPS + 2**30 + 1), 2**30 + 1.5, "bound")[2] == 0.5
    assert np.isfinite(with_bound(GAPS - 10.1, -1e300, "bound")[2])


def test_rejection_takes_its_bound_on_the_scale_of_float64_weights():
    log_weights = GAPS - 10.1
    # The last is the largest log-weight rounded down, as jit would pass it.
    for bound in (-10, jnp.float32(-10), jnp.float32(-10.1)):
        assert_array_equal(jr.rejection(KEY, log_weights, log_max_weight=bound), 0)
    with pytest.raises(ValueError, match=r"\[0\] is above log_max_weight"):
        jr.rejection(KEY, log_weights, log_max_weight=-10.1001)


@pytest.mark.parametrize("top", [-1000.1, 1000])
@pytest.mark.long
def test_new_weights_are_on_the_scale_of_float64_and_integer_weights(top):
    # A cap below all the weights moves no particle, and so changes no weight.
    draws = jr.partial_rejection(KEY, GAPS + top, log_cap=top - 60)
    assert_array_equal(draws.ancestors, range(5))
    assert_allclose(draws.log_weights, GAPS + top, 1e-6)
    assert_allclose(jr.soft(KEY, GAPS + top, alpha=1).log_weights, top - np.log(5), 1e-6)

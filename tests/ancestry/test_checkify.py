"""Healthy input raises no alarm under checkify's automatic checks, on either branch."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.programs import as_on_a_gpu

KEY = jax.random.key(0)
# Zero weights at the end push the cumulative offspring to M before the last particle.
LOG_WEIGHTS = np.float32([-np.inf, 0, -1, -30, -2, 0, -np.inf, -np.inf])
ANCESTORS = np.int32([7, 7, 0, 3, 3, 3, 1, 7])


def conversions(ancestors):
    counts = jr.ancestors_to_offspring(ancestors)
    return [
        counts,
        jr.offspring_to_ancestors(counts),
        jr.cumulative_offspring_to_ancestors(counts.cumsum()),
        *(jr.permute(ancestors, method=name) for name in ("fill", "parallel", "serial")),
    ]


def draws(log_weights):
    given = partial(jr.conditional.systematic, slot=7, ancestor=3)
    ordered = partial(jr.multinomial, ordered=True)
    schemes = jr.stratified, jr.residual, jr.ssp, ordered, given
    return [scheme(KEY, log_weights) for scheme in schemes]


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [jax.jit, as_on_a_gpu], ids=["cpu", "gpu"])
@pytest.mark.parametrize(
    ("function", "argument"),
    [(conversions, ANCESTORS), (draws, LOG_WEIGHTS)],
    ids=["conversions", "draws"],
)
def test_all_checks_are_silent(compiled, function, argument):
    error, result = compiled(checkify.checkify(function, checkify.all_checks))(argument)
    assert error.get() is None
    assert_array_equal(result, jax.jit(function)(argument))

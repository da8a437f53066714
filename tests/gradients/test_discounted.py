"""The discounted gradient against its definition, followed by hand through a history."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxresample as jr
from tests.support.state_space import KEY, THETA, Y, linear_model


def by_hand(history, alpha):
    """The derivative in the observation noise, for a filter that always resamples."""
    noise, slopes, total = float(THETA[2]), np.zeros(history.ancestors.shape[1]), 0
    for x, log_weights, ancestors, y in zip(*jax.device_get(history), Y, strict=True):
        kept = alpha * slopes[ancestors]
        slopes = kept + ((y - x) ** 2 / noise**2 - 1) / noise
        total += softmax(log_weights) @ slopes - kept.mean()
    return total


@pytest.mark.long
def test_it_follows_its_definition():
    def estimate(noise, alpha):
        model, gradient = linear_model((*THETA[:2], noise)), jr.gradients.discounted(alpha)
        result = jr.particle_filter(
            KEY, model, Y, 50, ess_threshold=1, history=True, gradient=gradient
        )
        return result.log_likelihood, result.history

    score, slopes = jax.jit(jax.grad(estimate, has_aux=True)), []
    for alpha in (0.0, 0.7, 1.0):
        slope, history = score(THETA[2], alpha)
        assert_allclose(slope, by_hand(history, alpha), rtol=1e-4)
        slopes.append(slope)
    assert np.all(abs(np.diff(slopes)) > 0.01)

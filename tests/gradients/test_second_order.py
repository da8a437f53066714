"""Second derivatives are right in every order of forward and reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd, jacrev
from numpy.testing import assert_allclose

import jaxresample as jr
from jaxresample._xla.derivatives import differentiated_as
from jaxresample._xla.fusion import stored
from jaxresample._xla.tracing import with_derivatives_of
from tests.support import state_space as ss

ORDERS = {
    "forward_forward": lambda f: jacfwd(jacfwd(f)),
    "forward_reverse": lambda f: jacfwd(jacrev(f)),
    "reverse_forward": lambda f: jacrev(jacfwd(f)),
    "reverse_reverse": lambda f: jacrev(jacrev(f)),
}
YS = ss.Y[:5]
slow = pytest.mark.slow


def printing_cube(x):
    jax.debug.callback(lambda: None)
    return x**3


@pytest.mark.parametrize("order", ORDERS)
def test_a_borrowed_derivative_survives_a_scan(order):
    def total(a):
        def add(x, _):
            first = differentiated_as(x**3, 0 * x + 7)
            second = with_derivatives_of(lambda: printing_cube(x), 0 * x + 7)
            return x, first * second + stored(x * x)

        return jax.lax.scan(add, a, length=2)[1].sum()

    # Each factor has the value 7, and at 2 the derivatives 12 and 12.
    assert jax.jit(ORDERS[order](total))(2.0) == 2 * (2 * 7 * 12 + 2 * 12**2 + 2)


def case(order, *marks, **options):
    name = "-".join([order, *options])
    return pytest.param(order, options, marks=marks or [pytest.mark.long], id=name)


@pytest.mark.parametrize(
    ("order", "options"),
    [
        *map(case, ORDERS),
        case("reverse_reverse", smoothed=True),
        case("forward_reverse", slow, smoothed=True, remat=True),
        case(
            "reverse_forward", slow, smoothed=True, lookahead=lambda x, y: -abs(x - y) / 4
        ),
        case("reverse_reverse", slow, in_place=True, remat=True),
        case("forward_reverse", slow, batched=True, num_rows=5, observed=[True] * 5),
    ],
)
def test_the_hessian_of_the_log_likelihood_is_kalmans(order, options):
    options = dict(options)
    smoothed, batched = options.pop("smoothed", False), options.pop("batched", False)

    def log_likelihood(decay):
        theta = decay, 1.0, 1.0
        model = (ss.batched_model if batched else ss.linear_model)(theta)
        gradient = jr.gradients.smoothed(ss.linear_density(theta)) if smoothed else None
        return jr.particle_filter(
            ss.KEY, model, YS, 100_001, gradient=gradient, **options
        ).log_likelihood

    # The standard error is about 0.05.
    exact = ss.kalman_hessian(YS, [0.6, 1, 1])[0, 0]
    assert_allclose(jax.jit(ORDERS[order](log_likelihood))(0.6), exact, atol=0.3)


@pytest.mark.long
def test_a_print_in_a_model_with_dying_particles_leaves_the_gradient_finite():
    def log_likelihood(scale):
        def log_weight(_, x, y):
            jax.debug.callback(lambda: calls.append(1))
            return jnp.log(scale * jnp.maximum(x, 0))

        model = ss.linear_model()._replace(log_weight=log_weight)
        return jr.particle_filter(ss.KEY, model, YS, 64).log_likelihood

    calls = []
    np.asarray(jax.jit(log_likelihood)(2.0))
    assert len(calls) == len(YS)
    assert_allclose(jax.jit(jax.grad(log_likelihood))(2.0), len(YS) / 2, rtol=1e-5)

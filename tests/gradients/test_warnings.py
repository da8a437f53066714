"""A derivative that is known to be wrong warns when it is traced. Nothing is compiled."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random
from jax.scipy.stats import norm

import jaxresample as jr
from jaxresample.gradients import discounted, smoothed
from tests.gradients.test_second_order import ORDERS
from tests.support.state_space import KEY, Y, linear_model

long = pytest.mark.long


def log_likelihood(draw, a, **options):
    """``draw(key, x, a)`` is the transition."""
    model = linear_model()._replace(
        propagate=lambda key, x, y: draw(key, x, a).astype(x.dtype)
    )
    return jr.particle_filter(KEY, model, Y, 4, ess_threshold=0, **options).log_likelihood


def in_sub_steps(key, x, a):
    def sub_step(state, u):
        count, chance = state
        return (count + jnp.float32(u < chance), a), None

    return lax.scan(sub_step, (x, 0.5), random.uniform(key, (3,)))[0][0]


def until_a_deadline(key, x, a):
    def event(state):
        count, time = state
        return count + 1, time + random.exponential(random.fold_in(key, count)) / a

    return lax.while_loop(lambda state: state[1] < 1, event, (0, 0.0))[0]


DISCRETE = {
    "poisson": lambda key, x, a: random.poisson(key, a),
    "binomial": lambda key, x, a: random.binomial(key, 5, a),
    "categorical": lambda key, x, a: a * jnp.float32(random.categorical(key, a * Y)),
    "choice": lambda key, x, a: random.choice(key, 2, p=jnp.array([a, 1 - a])),
    "jump": lambda key, x, a: a * x + jnp.float32(random.bernoulli(key, a)),
    "by_the_state": lambda key, x, a: a + jnp.float32(random.poisson(key, jnp.exp(x))),
    "probit": lambda key, x, a: a + random.normal(key) > 0,
    "rounded": lambda key, x, a: jnp.round(a + random.normal(key)),
    "branch": lambda key, x, a: lax.cond(random.uniform(key) < a, jnp.sin, jnp.cos, x),
    "sub_steps": in_sub_steps,
    "gillespie": until_a_deadline,
}
SOUND = {
    "fixed_rate": lambda key, x, a: a * x + jnp.float32(random.poisson(key, 2.0)),
    "meant": lambda key, x, a: a * jnp.float32(random.poisson(key, lax.stop_gradient(a))),
    "floor_at_zero": lambda key, x, a: jnp.where((z := a + random.normal(key)) > 0, z, 0),
    "angle": lambda key, x, a: (x + a * random.normal(key)) % 6.28,
    "t": lambda key, x, a: a * x + random.t(key, 5 + a),
    "truncated": lambda key, x, a: random.truncated_normal(key, a, a + 1),
}


def cases(table):
    return [
        pytest.param(draw, id=name, marks=[long] * bool(at))
        for at, (name, draw) in enumerate(table.items())
    ]


@pytest.mark.parametrize("draw", cases(DISCRETE))
def test_a_discrete_draw_that_loses_a_derivative_warns(draw):
    with pytest.warns(UserWarning, match="model.propagate.*gradients.smoothed") as caught:
        jax.eval_shape(jax.grad(partial(log_likelihood, draw)), 0.5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("draw", cases(SOUND))
def test_other_draws_do_not(draw):
    jax.eval_shape(jax.grad(partial(log_likelihood, draw)), 0.5)


@long
def test_it_warns_only_of_what_is_differentiated_however_that_is_nested():
    @jax.jit
    def run(rate, scale):
        def draw(key, x, rate):
            return scale * jnp.float32(random.poisson(key, rate))

        return log_likelihood(draw, rate, gradient=discounted(), remat=True)

    jax.eval_shape(jax.grad(run, 1), 2.0, 1.0)
    with pytest.warns(UserWarning, match="discrete draw"):
        jax.eval_shape(jax.vmap(jax.jacfwd(run)), Y, Y)


@long
def test_a_discrete_draw_in_init_or_in_a_move_warns():
    def from_init(p):
        model = linear_model()._replace(init=lambda k: jnp.float32(random.bernoulli(k, p)))
        gradient = smoothed(lambda previous, x, y: norm.logpdf(x, 0.8 * previous, 0.6))
        return jr.particle_filter(KEY, model, Y, 4, gradient=gradient).log_likelihood

    def from_move(a):
        def move(key, x, log_weights, y):
            return jnp.where(random.uniform(key, x.shape) < jnp.exp(-a * x), -x, x)

        return jr.particle_filter(KEY, linear_model(), Y, 4, move=move).log_likelihood

    for function, name in (from_init, "model.init"), (from_move, "move"):
        with pytest.warns(UserWarning, match=f"^{name} makes a discrete draw"):
            jax.eval_shape(jax.grad(function), 0.5)


@long
def test_a_weight_that_is_a_step_function_of_the_state_warns():
    def within_a_tolerance(decay, gradient=lambda decay: None):
        model = linear_model((decay, 1.0, 1.0))._replace(
            log_weight=lambda _, x, y: jnp.where(abs(x - y) < 1, 0, -jnp.inf)
        )
        return jr.particle_filter(KEY, model, Y, 4, gradient=gradient(decay)).log_likelihood

    def by_density(decay):
        return smoothed(lambda previous, x, y: norm.logpdf(x, decay * previous))

    jax.eval_shape(jax.grad(partial(within_a_tolerance, gradient=by_density)), 0.5)
    with pytest.warns(UserWarning, match="log_weight is a step function"):
        jax.eval_shape(jax.grad(within_a_tolerance), 0.5)


def forgetful(alpha, decay):
    model, gradient = linear_model((decay, 1.0, 1.0)), discounted(alpha)
    return jr.particle_filter(KEY, model, Y, 4, gradient=gradient).log_likelihood


@long
@pytest.mark.parametrize("order", ORDERS)
def test_a_second_derivative_of_the_discounted_gradient_warns(order):
    with pytest.warns(UserWarning, match="second derivative .* biased"):
        jax.eval_shape(ORDERS[order](jax.jit(partial(forgetful, 0.9))), 0.5)


@long
def test_a_first_derivative_does_not_nor_any_with_nothing_forgotten():
    jax.eval_shape(jax.vmap(jax.grad(partial(forgetful, 0.9))), Y)
    jax.eval_shape(jax.hessian(partial(forgetful, 1)), 0.5)

"""Each public function under jit, vmap, grad and their compositions.

For a fixed key each case is a scalar function of a parameter. Every way to compute its
value and its slope must agree. Other tests compare the slopes with theory.
"""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxresample as jr
from jaxresample import conditional, gradients, summaries
from tests.support import state_space as ss
from tests.support.covering import in_turn
from tests.support.state_space import KEY

X = np.float32([0.3, -1.2, 0.8, 2.0, -0.4])
POINTS = np.float32([0.5, 0.9])
YS = ss.Y[:3]
PINNED = {"slot": 1, "ancestor": 3}


def drawn_by(scheme, **options):
    def case(a):
        drawn = scheme(KEY, a * X - 3, **options)
        ancestors, extra = drawn if isinstance(drawn, jr.Weighted) else (drawn, 0.0)
        return jnp.sum(jr.gather(a * X, ancestors) + extra)

    return case


def counted_by(scheme):
    def case(a):
        ancestors = jr.cumulative_offspring_to_ancestors(scheme(KEY, a * X), 5)
        again = jr.offspring_to_ancestors(jr.ancestors_to_offspring(ancestors), 5)
        return jnp.sum(jr.copy_in_place(a * X, jr.permute(again)) ** 2)

    return case


def resampled(a):
    options = {"ess_threshold": 0.6, "order": jr.hilbert_order, "axes": 0}
    new = jr.resample(KEY, a * X, a * X, **options)
    return jr.log_mean_weight(new.log_weights + new.particles)


def of_weights(a):
    steps = jr.metropolis_steps(a / 2).astype(float)
    pooled = jr.pool_runs(a * X).log_likelihood
    return jr.effective_sample_size(a * X) * jr.next_temperature(9 * a * X) + steps + pooled


def model_at(a):
    return ss.linear_model((a, 0.6, 0.9)), ss.linear_density((a, 0.6, 0.9))


def filtered(a):
    model, density = model_at(a)
    summary = [summaries.mean(), summaries.quantiles(0.5), summaries.standard_error()]
    result = jr.particle_filter(
        KEY, model, YS, 32, summary=summary, gradient=gradients.smoothed(density)
    )
    return result.log_likelihood + sum(result.summaries).sum()


def online(a):
    summary = [summaries.fixed_lag(1, summaries.mean()), summaries.log_likelihood_error()]
    built = jr.make_filter(
        model_at(a)[0], 5, summary=summary, gradient=gradients.discounted()
    )
    state, _ = built.step(KEY, jr.filter_state(a * X, a * X), YS[0])
    return state.log_likelihood + state.particles.sum()


def from_history(a):
    slots = np.int32([[0, 1, 2, 3, 4], [0, 0, 2, 3, 3], [1, 2, 2, 2, 4]])
    history = jr.History(a * np.outer(YS, X), a * np.outer(YS, X), slots)
    paths = jr.backward_sample(KEY, history, model_at(a)[1], YS)
    return a * paths.sum() + jr.trace_lineages(history).sum()


def smoothed(a):
    model, density = model_at(a)
    return a * jr.smooth(KEY, model, YS, 8, 2, log_transition=density).paths.sum()


def gibbs(a):
    return a * jr.conditional_filter(KEY, model_at(a)[0], YS, 4, a * X[:4]).sum()


def quasi_random(a):
    draws = jax.vmap(jax.random.normal)(jr.quasi_keys(KEY, 4))
    result = jr.particle_filter(KEY, model_at(a)[0], YS, 9, quasi=True)
    return result.log_likelihood + a * draws.sum()


def constant_filter(a):
    """The transformation reaches only what surrounds the call."""
    return a * jr.particle_filter(KEY, ss.linear_model(), YS, 4).log_likelihood


PLAIN = ["systematic", "stratified", "multinomial", "residual", "ssp", "killing"]
PLAIN += ["rejection", "metropolis", "megopolis", "soft", "chopthin"]
OTHERS = (
    resampled,
    of_weights,
    filtered,
    online,
    from_history,
    smoothed,
    gibbs,
    quasi_random,
)
CASES = {
    **{name: drawn_by(getattr(jr, name)) for name in PLAIN},
    "partial_rejection": drawn_by(jr.partial_rejection, log_cap=-3.0),
    "fearnhead_clifford": drawn_by(jr.fearnhead_clifford, num_samples=3),
    "conditional_multinomial": drawn_by(conditional.multinomial, **PINNED),
    "conditional_systematic": drawn_by(conditional.systematic, **PINNED),
    "conditional_killing": drawn_by(conditional.killing, **PINNED),
    "systematic_counts": counted_by(jr.systematic_cumulative_offspring),
    "stratified_counts": counted_by(jr.stratified_cumulative_offspring),
    **{case.__name__: case for case in (*OTHERS, constant_filter)},
}
# These meet the machinery of plain calls, which leans on how JAX traces. They get
# a plain call and every composition, and the other cases take the compositions in turn.
ON_BOTH_VERSIONS = {"systematic", "resampled", "constant_filter"}


def test_every_public_function_has_a_case():
    source = inspect.getsource(inspect.getmodule(drawn_by))
    modules = jr, conditional, gradients, summaries
    names = [n for m in modules for n in m.__all__ if inspect.isfunction(getattr(m, n))]
    # diagnose writes text on the host, and refuses a traced result.
    assert [n for n in names if f".{n}" not in source and n not in PLAIN] == ["diagnose"]


def vmap_of_grad(function):
    return jax.vmap(jax.value_and_grad(function))(POINTS)


def jit_of_jvp_of_vmap(function):
    return jax.jit(lambda x: jax.jvp(jax.vmap(function), [x], [np.ones_like(POINTS)]))(
        POINTS
    )


def grad_of_vmap(function):
    values, pull_back = jax.vjp(jax.vmap(function), POINTS)
    return values, *pull_back(np.ones_like(POINTS))


COMPOSITIONS = vmap_of_grad, jit_of_jvp_of_vmap, grad_of_vmap


@pytest.mark.parametrize(
    ("name", "compositions"),
    [
        pytest.param(name, COMPOSITIONS, marks=pytest.mark.long, id=name)
        if name in ON_BOTH_VERSIONS
        else pytest.param(name, [composition], marks=pytest.mark.slow, id=name)
        for name, composition in in_turn(CASES, COMPOSITIONS)
    ],
)
def test_every_composition_agrees(name, compositions):
    function = CASES[name]
    single = jax.jit(jax.value_and_grad(function))
    values, slopes = np.transpose([single(point) for point in POINTS])
    assert np.all(np.isfinite(values) & np.isfinite(slopes) & (slopes != 0))
    agree = partial(assert_allclose, rtol=1e-3, atol=1e-4)

    if name in ON_BOTH_VERSIONS:
        agree(function(jnp.asarray(POINTS[0])), values[0])
    for composition in compositions:
        agree(composition(function), [values, slopes])

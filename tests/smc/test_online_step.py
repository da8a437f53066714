"""`make_filter`'s step is what it says, and stored results name only public modules."""

import functools
import pickle
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.state_space import KEY, TABLE

ROW = np.log(np.float32([1, 2, 3, 4]))
WORDS = jax.random.key_data(KEY)


@pytest.fixture(scope="module")
def online():
    return jr.make_filter(TABLE, 4, ess_threshold=0)


@pytest.fixture(scope="module")
def state():
    return jr.filter_state(np.arange(4, dtype=np.int32))


def doubled(step):
    @functools.wraps(step)
    def wrapper(key, state, row):
        return step(key, state, 2 * row)

    return wrapper


def test_a_batch_of_steps_can_be_exported(online, state):
    args = jax.tree.map(lambda x: np.stack([x, x]), (WORDS, state, ROW))
    exported = jax.export.export(jax.jit(jax.vmap(online.step)))(*args)
    assert_allclose(exported.call(*args)[0].log_likelihood, [np.log(2.5)] * 2, rtol=1e-6)


def test_an_export_of_a_wrapper_is_not_that_of_the_step(online, state):
    for step, mean in (online.step, 2.5), (jax.jit(doubled(online.step)), 7.5):
        new, _ = jax.export.export(step)(WORDS, state, ROW).call(WORDS, state, ROW)
        assert_allclose(new.log_likelihood, np.log(mean), rtol=1e-6)
    with pytest.raises(ValueError, match="jit"):
        jax.export.export(doubled(online.step))(WORDS, state, ROW)


def test_lowering_keeps_a_donation(online, state):
    for step, donated in (
        (online.step, False),
        (jax.jit(online.step, donate_argnums=1), True),
    ):
        lowered_state = step.lower(KEY, state, ROW).args_info[0][1]
        assert lowered_state.particles.donated == donated


def test_run_does_not_ignore_a_wrapper_in_silence(online, state):
    with pytest.warns(UserWarning, match="does not call your wrapper"):
        online._replace(step=doubled(online.step)).run(KEY, state, ROW[None])
    with pytest.raises(TypeError, match=r"lax\.scan"):
        online._replace(step=lambda *args: online.step(*args)).run(KEY, state, ROW[None])


def test_new_pickles_name_no_private_module():
    summary = jr.summaries.fixed_lag(1, jr.summaries.log_likelihood_error())
    online = jr.make_filter(ss.linear_model(), 4, summary=summary, move=lambda _, x, *r: x)
    run = functools.partial(online.run, history=True, num_rows=1)
    shapes = jax.eval_shape(lambda: run(KEY, online.init(KEY), ss.Y))
    values = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    modules = jr, jr.summaries, jr.typing
    classes = [v for m in modules for v in vars(m).values() if isinstance(v, type)]
    stored = pickle.dumps((values, classes), protocol=0)
    assert re.findall(rb"jaxresample[a-z.]*\._\w+", stored) == []
    assert jax.tree.structure(pickle.loads(stored)[0]) == jax.tree.structure(values)


def test_a_batched_model_has_replace():
    model = ss.batched_model()
    new = model._replace(log_weight=max)
    assert (new.init, new.propagate, new.log_weight) == (model.init, model.propagate, max)


def test_a_forecast_is_chosen_by_the_flags_and_not_by_an_error():
    def log_weight(previous, x, y):
        raise AssertionError("A forecast weighs nothing.")

    model = ss.linear_model()._replace(log_weight=log_weight)
    run = functools.partial(jr.particle_filter, KEY, model, ss.Y[:2], 4)
    assert jax.eval_shape(lambda: run(observed=[False, False])).increments.shape == (2,)
    with pytest.raises(AssertionError, match="weighs nothing"):
        run(observed=[False, True])

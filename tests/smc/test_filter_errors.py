"""Mistakes in a model or in the filter's arguments get errors that name the culprit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxresample as jr
from tests.support.state_space import KEY, Y, linear_model

MODEL = linear_model()


def trace(**changes):
    arguments = {"key": KEY, "model": MODEL, "data": Y, "num_particles": 8, **changes}
    jax.eval_shape(lambda: jr.particle_filter(**arguments))


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("name", "function", "error", "message"),
    [
        ("init", lambda key: None, TypeError, "returned no array"),
        ("propagate", lambda key, x: x, TypeError, "key, previous, data_t"),
        ("init", 0.0, TypeError, "cannot be called"),
        ("propagate", lambda key, x, y: x[None], ValueError, r"returned \[1\]"),
        ("propagate", lambda key, x, y: (x, x), ValueError, "structure"),
        ("propagate", lambda key, x, y: None, ValueError, "returned None"),
        ("propagate", lambda key, x, y: x > 0, TypeError, "from float32 to bool"),
        ("log_weight", lambda _, x, y: jnp.ones(2), ValueError, "one scalar"),
        ("log_weight", lambda _, x, y: (x, x), ValueError, "one scalar"),
        ("log_weight", lambda _, x, y: None, ValueError, "one scalar"),
        ("log_weight", lambda _, x, y: x > y, TypeError, "must be real"),
        ("log_weight", lambda _, x, y: 1j, TypeError, "must be real"),
    ],
)
def test_the_faulty_function_is_named(name, function, error, message, in_place):
    with pytest.raises(error, match=rf"model\.{name}.*{message}"):
        trace(model=MODEL._replace(**{name: function}), in_place=in_place)


def test_a_changed_leaf_is_named():
    model = jr.Model(
        lambda key: {"count": jnp.int32(0)}, lambda key, x, y: {"count": y}, lambda *_: 0.0
    )
    with pytest.raises(TypeError, match=r"model\.propagate.*state\['count'\].*int32"):
        trace(model=model)


def test_a_python_scalar_is_not_broadcast_or_truncated():
    grows = jr.Model(lambda key: 0.0, lambda key, x, y: jnp.ones(2), lambda *_: 0.0)
    with pytest.raises(ValueError, match=r"model\.propagate.*shapes"):
        trace(model=grows)
    halves = jr.Model(lambda key: jnp.int32(0), lambda key, x, y: 0.5, lambda *_: 0.0)
    with pytest.raises(TypeError, match=r"model\.propagate.*dtype"):
        trace(model=halves)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, "PRNG key"),
        ({"key": jax.random.split(KEY)}, ValueError, "single PRNG key"),
        ({"model": tuple(MODEL)}, TypeError, "model must be a Model"),
        ({"num_particles": 0}, ValueError, "num_particles must be between 1"),
        ({"num_particles": 1e3}, TypeError, "num_particles must be an int"),
        ({"data": None}, ValueError, "leading time axis"),
        ({"data": 3.0}, ValueError, "leading time axis"),
        ({"data": (Y, Y[1:])}, ValueError, r"leading time axis.*\[10\], \[9\]"),
        ({"observed": np.ones(3, bool)}, ValueError, "observed must be 10 booleans"),
        ({"observed": Y}, ValueError, "isnan"),
        ({"ess_threshold": 50}, ValueError, "share of the number of particles"),
        ({"scheme": "systematic"}, TypeError, "scheme must be a function"),
        ({"scheme": lambda key, lw, m: lw}, TypeError, "8 integer ancestors"),
        ({"summary": "mean"}, TypeError, "summary must be a function"),
        ({"summary": lambda x: x}, TypeError, r"summary\(particles, log_weights\)"),
        ({"observed": [True, None] * 5}, TypeError, "fillna"),
        ({"move": True}, TypeError, "move must be a function"),
        ({"move": lambda key, x, lw, y: x[0]}, ValueError, "move must keep"),
        ({"move": lambda key, x, lw, y: x > 0}, TypeError, "move changed the dtype"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        trace(**changes)


def test_a_traced_number_of_particles_is_refused():
    with pytest.raises(TypeError, match=r"num_particles.*static"):
        jax.jit(lambda size: jr.particle_filter(KEY, MODEL, Y, size))(8)


def test_a_step_takes_one_flag():
    init, step = jr.make_filter(MODEL, 8)
    with pytest.raises(ValueError, match="one flag for the row"):
        step(KEY, jax.eval_shape(init, KEY), Y[0], np.ones(2, bool))


def test_a_step_refuses_the_state_of_a_filter_of_another_size():
    state = jr.make_filter(MODEL, 4).init(KEY)
    with pytest.raises(ValueError, match=r"num_particles|particles"):
        jr.make_filter(MODEL, 8).step(KEY, state, Y[0])

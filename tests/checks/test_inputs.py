"""Input that must work, and input that must get a clear error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.schemes import (
    BY_NAME,
    LOG_WEIGHTS,
    N,
    assert_valid,
    eager,
    every_loop_slow_except,
    every_scheme,
    keys,
    some_schemes,
)

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan
ZEROS = np.zeros(4, np.float32)
IMPLEMENTATIONS = ["rbg", "unsafe_rbg", "threefry4x32", "philox2x32", "philox4x32"]

MALFORMED = {
    "scalar": ({"log_weights": 0.0}, ValueError, r"vector, got shape \(\)"),
    "matrix": ({"log_weights": np.zeros((2, 3))}, ValueError, r"vector.*\(2, 3\).*vmap"),
    "empty": ({"log_weights": np.zeros(0)}, ValueError, "length of log_weights.*got 0"),
    "complex": ({"log_weights": np.zeros(3, np.complex64)}, TypeError, "real.*complex64"),
    "swapped": ({"key": ZEROS, "log_weights": KEY}, TypeError, "first argument|order"),
    "seed": ({"key": 0}, TypeError, r"PRNG key, got int.*jax.random.key\(seed\)"),
    "keys": ({"key": keys(3)}, ValueError, r"single PRNG key.*\(3,\).*vmap"),
    "legacy-keys": ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "single.*vmap"),
    "negative-m": ({"num_samples": -1}, ValueError, "num_samples.*between 0.*got -1"),
    "huge-m": ({"num_samples": 2**31}, ValueError, "num_samples.*int32.*2147483648"),
    "fractional-m": ({"num_samples": 2.5}, TypeError, "num_samples must be an int.*2.5"),
    "boolean-m": ({"num_samples": True}, TypeError, "num_samples must be an int.*True"),
}
UNUSABLE = {
    "nan": ([-1, NAN, -1, NAN], r"log_weights\[1\] is NaN"),
    "infinite": ([-1, -1, INF, -1], r"log_weights\[2\] is \+inf"),
    "all-zero": ([-INF] * 4, "no positive weight"),
}


@every_scheme
@pytest.mark.parametrize("case", MALFORMED)
def test_malformed_arguments_are_refused_traced_or_not(scheme, case):
    changes, error, message = MALFORMED[case]
    arrays = {"key": KEY, "log_weights": ZEROS} | changes
    draw = partial(scheme, num_samples=arrays.pop("num_samples", None))
    for call in (draw, jax.jit(draw)):
        with pytest.raises(error, match=message):
            call(**arrays)


@every_scheme
def test_a_traced_number_of_samples_is_refused(scheme):
    with pytest.raises(TypeError, match=r"num_samples.*traced.*static"):
        jax.jit(lambda size: scheme(KEY, ZEROS, size))(4)


@every_scheme
def test_more_particles_than_int32_can_index_are_refused(scheme):
    huge = jax.ShapeDtypeStruct((2**31,), np.float32)
    with pytest.raises(ValueError, match=r"length of log_weights.*int32"):
        jax.eval_shape(lambda log_weights: scheme(KEY, log_weights), huge)


@every_scheme
@pytest.mark.parametrize("case", UNUSABLE)
def test_concrete_weights_that_define_no_law_are_refused(scheme, case):
    values, message = UNUSABLE[case]
    for log_weights in (values, np.array(values), jnp.array(values)):
        with pytest.raises(ValueError, match=message):
            scheme(KEY, log_weights)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda key: scheme(key, values))(KEY)


@some_schemes("systematic", slow=["rejection-bound", "metropolis", "soft", "chopthin"])
def test_checkify_reports_the_same_messages(scheme):
    checked = jax.jit(checkify.checkify(lambda log_weights: scheme(KEY, log_weights)))
    error, ancestors = checked(LOG_WEIGHTS)
    assert error.get() is None
    assert_array_equal(ancestors, eager(scheme))
    cases = [values for values, _ in UNUSABLE.values()]
    if "log_max_weight" in scheme.options:
        cases.append([-1, -1, -1, 0.5])
    for values in cases:
        log_weights = np.resize(np.float32(values), N)
        with pytest.raises(ValueError) as concrete:
            scheme(KEY, log_weights)
        assert str(concrete.value) in checked(log_weights)[0].get()


def test_a_traced_nan_does_not_take_every_ancestor():
    draw = jax.jit(partial(jr.systematic, num_samples=6))
    assert_array_equal(draw(KEY, jnp.array([0, NAN, 0, 0])), [0, 0, 2, 2, 3, 3])


# Small integers, which every one of these types holds exactly.
LEVELS = -(np.arange(N) % 5)
CONTAINERS = {
    "list": lambda x: x.astype(float).tolist(),
    "tuple-of-ints": lambda x: tuple(x.tolist()),
    "numpy-int64": lambda x: x,
    "numpy-float64": lambda x: x.astype(np.float64),
    "numpy-float16": lambda x: x.astype(np.float16),
    "numpy-bfloat16": lambda x: x.astype(jnp.bfloat16),
    "int8": lambda x: jnp.asarray(x, jnp.int8),
    "int32": lambda x: jnp.asarray(x, jnp.int32),
    "float16": lambda x: jnp.asarray(x, jnp.float16),
    "bfloat16": lambda x: jnp.asarray(x, jnp.bfloat16),
}


@every_scheme
def test_any_real_type_gives_the_draw_of_float32(scheme):
    expected = scheme(KEY, LEVELS.astype(np.float32))
    for name, convert in CONTAINERS.items():
        assert_array_equal(scheme(KEY, convert(LEVELS)), expected, err_msg=name)


@every_scheme
@pytest.mark.parametrize(
    ("offset", "convert"),
    [(-1000, np.float32), (2**20, np.float32), (-(10**12), np.float64), (2**40, np.int64)],
)
def test_a_common_offset_changes_nothing(scheme, offset, convert):
    ancestors = scheme.shifted(offset)(KEY, convert(LEVELS + offset))
    assert_array_equal(ancestors, scheme(KEY, LEVELS.astype(np.float32)))


def test_integers_are_shifted_before_they_are_narrowed():
    top = jnp.array([2**31 - 1, 2**31 - 61, -(2**31), 2**31 - 1], jnp.int32)
    assert_array_equal(jr.systematic(KEY, top), [0, 0, 3, 3])


def test_a_numpy_integer_is_a_size():
    assert_array_equal(jr.systematic(KEY, ZEROS, np.int64(4)), [0, 1, 2, 3])


@every_scheme
def test_a_legacy_key_gives_the_draw_of_its_typed_key(scheme):
    for key in (jax.random.PRNGKey(0), np.asarray(jax.random.PRNGKey(0))):
        assert_array_equal(scheme(key, LOG_WEIGHTS), eager(scheme))


@pytest.mark.parametrize("impl", IMPLEMENTATIONS)
@pytest.mark.parametrize("legacy", [False, True], ids=["typed", "legacy"])
@pytest.mark.long
def test_every_word_of_any_kind_of_key_counts(impl, legacy):
    words = np.asarray(jax.random.key_data(jax.random.key(0, impl=impl)))
    draws = set()
    for flip in np.eye(len(words) + 1, len(words), dtype=np.uint32):
        key = words ^ flip if legacy else jax.random.wrap_key_data(words ^ flip, impl=impl)
        ancestors = BY_NAME["stratified"](key, LOG_WEIGHTS)
        assert_valid(ancestors, LOG_WEIGHTS)
        draws.add(tuple(ancestors.tolist()))
    assert len(draws) == len(words) + 1


@every_loop_slow_except("systematic")
def test_a_scheme_takes_another_kind_of_key(scheme):
    assert_valid(scheme(jax.random.key(0, impl="rbg"), LOG_WEIGHTS), LOG_WEIGHTS)


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (jr.metropolis, {"num_steps": -1}, ValueError, "num_steps must be at least 0"),
        (jr.metropolis, {"num_steps": 2**31}, ValueError, "num_steps.*int32"),
        (jr.metropolis, {"num_steps": 2.5}, TypeError, "num_steps must hold integers"),
        (jr.megopolis, {"num_steps": [1, 2]}, ValueError, "num_steps must be a scalar"),
        (jr.metropolis, {"tolerance": 0}, ValueError, "tolerance must be above 0"),
        (jr.megopolis, {"tolerance": 1.0}, ValueError, "tolerance.*below 1"),
        (jr.metropolis, {"tolerance": NAN}, ValueError, "tolerance"),
        (jr.rejection, {"log_max_weight": -1.0}, ValueError, r"\[0\].*partial_rejection"),
        (jr.rejection, {"log_max_weight": NAN}, ValueError, "log_max_weight.*NaN"),
        (jr.rejection, {"log_max_weight": ZEROS}, ValueError, "must be a scalar"),
        (jr.partial_rejection, {"log_cap": -INF}, ValueError, "log_cap.*-inf"),
        (jr.partial_rejection, {"log_cap": "high"}, TypeError, "log_cap.*real numbers"),
        (jr.soft, {"alpha": 1.5}, ValueError, "alpha must be between 0 and 1"),
        (jr.soft, {"alpha": -0.1}, ValueError, "alpha must be between 0 and 1"),
        (jr.soft, {"alpha": NAN}, ValueError, "alpha must be between 0 and 1"),
    ],
)
def test_bad_options_are_refused(function, options, error, message):
    with pytest.raises(error, match=message):
        function(KEY, ZEROS, **options)

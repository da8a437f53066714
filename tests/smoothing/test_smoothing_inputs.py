"""Bad input to backward sampling and the conditional filter is met as the manual says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import state_space as ss

KEY, N, M = ss.KEY, 40, 100
SLOTS = np.tile(np.arange(N, dtype=np.int32), (3, 1))
HISTORY = jr.History(SLOTS, np.zeros((3, N), np.float32), SLOTS)
# A row of data lists the log-density of a step from each particle.
FLAT = np.zeros((3, N), np.float32)


def look_up(previous, x, row):
    return row[previous]


def smooth(history=HISTORY, data=FLAT, log_transition=look_up, **options):
    return jr.backward_sample(KEY, history, log_transition, data, M, **options)


def changed(values, where, value):
    values = values.copy()
    values[where] = value
    return values


def with_weights(where, value):
    return HISTORY._replace(log_weights=changed(FLAT, where, value))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"history": None}, TypeError, "history=True"),
        ({"history": jax.tree.map(lambda x: x[None], HISTORY)}, ValueError, "jax.vmap"),
        ({"history": HISTORY._replace(particles=SLOTS[:, 1:])}, ValueError, "leading axes"),
        ({"data": FLAT[1:]}, ValueError, "3 rows but data has 2"),
        ({"log_transition": FLAT}, TypeError, "must be a function"),
        ({"log_transition": lambda *_: None}, ValueError, "one scalar"),
        ({"log_transition": lambda _, x, row: row}, ValueError, "one scalar"),
        ({"log_transition": lambda a, b, _: a == b}, TypeError, "must be real"),
        ({"method": "mcmc"}, ValueError, "method must be one of"),
        ({"num_steps": -1}, ValueError, "num_steps"),
        ({"method": "rejection"}, ValueError, "needs log_max_density"),
        ({"method": "rejection", "log_max_density": np.nan}, ValueError, "NaN or -inf"),
        ({"method": "rejection", "log_max_density": [0, 0]}, ValueError, "each row"),
    ],
)
def test_backward_sample_names_a_mistake(arguments, error, message):
    with pytest.raises(error, match=message):
        smooth(**arguments)


# "rejection" ends in the code of "exact".
@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=pytest.mark.slow) for name in ("metropolis", "rejection")
    ],
)
def run(request):
    """One method, called plainly and under ``checkify``."""

    def plain(history, data, bound=0.0):
        return smooth(history, data, method=request.param, log_max_density=bound)

    return plain, jax.jit(checkify.checkify(plain))


TROUBLE = {
    "NaN or .inf after row 1": (with_weights((1, slice(1, None)), np.nan), FLAT, 0),
    "NaN or .inf after row 0": (with_weights((0, 7), np.inf), FLAT, 7),
    "no positive weight after row 1": (with_weights(1, -np.inf), FLAT, None),
    "is NaN or .inf at row 2": (HISTORY, changed(FLAT, (2, slice(1, None)), np.nan), 0),
    "can precede a path at row 2": (HISTORY, changed(FLAT, 2, -np.inf), "ancestor"),
    r"ancestors\[1\] is out": (
        HISTORY._replace(ancestors=changed(SLOTS, 1, N)),
        FLAT,
        None,
    ),
}


@pytest.mark.parametrize("message", TROUBLE)
def test_trouble_is_raised_or_has_its_traced_meaning(run, message):
    (plain, checked), (history, data, meaning) = run, TROUBLE[message]
    with pytest.raises(ValueError, match=message):
        plain(history, data)
    error, paths = checked(history, data, 0.0)
    with pytest.raises(checkify.JaxRuntimeError, match=message):
        error.throw()
    assert np.all((paths >= 0) & (paths < N))
    if meaning is not None:
        drawn = paths[0 if "row 0" in message else 1]
        assert_array_equal(drawn, paths[2] if meaning == "ancestor" else meaning)


def test_a_dead_particle_has_no_effect(run):
    plain, checked = run
    history = with_weights((slice(None), slice(0, None, 2)), -np.inf)
    expected = plain(history, FLAT)
    assert np.all(expected % 2 == 1)
    for value in (np.nan, np.inf, 5.0):
        data = changed(FLAT, (slice(None), slice(0, None, 2)), value)
        assert_array_equal(plain(history, data), expected)
        error, paths = checked(history, data, 0.0)
        assert error.get() is None
        assert_array_equal(paths, expected)


def test_float64_weights_keep_their_ratios_under_a_large_offset(run):
    log_weights = changed(np.full((3, N), -1e12 - 100), (slice(None), 5), -1e12)
    assert_array_equal(run[0](HISTORY._replace(log_weights=log_weights), FLAT), 5)


@pytest.mark.slow
def test_rejection_checks_its_bound():
    def draw(data, bound):
        return smooth(data=data, method="rejection", log_max_density=bound)

    high = changed(FLAT, (2, 3), 50)
    with pytest.raises(ValueError, match="exceeds log_max_density at row 2"):
        draw(high, 0.0)
    draw(FLAT + 1e-6, 0.0)
    traced = jax.jit(draw)
    assert_array_equal(traced(high, 0.0), draw(FLAT, 0.0))
    for useless in (np.nan, -np.inf, np.inf):
        assert_array_equal(traced(high, useless)[1], 3)


@pytest.mark.slow
def test_a_masked_row_is_crossed_by_the_ancestors_only_if_it_would_be_read():
    data = np.ma.masked_equal(changed(FLAT, 2, -999), -999)
    paths = smooth(data=data, method="exact")
    assert_array_equal(paths[1], paths[2])
    assert np.mean(paths[0] != paths[1]) > 0.8
    paths = smooth(data=data, log_transition=lambda *_: 0.0, method="exact")
    assert np.mean(paths[1] != paths[2]) > 0.8
    # The same if only one leaf is masked, and the function is jitted.
    ignoring, both = jax.jit(lambda previous, x, row: 0.0), (data, np.arange(len(data)))
    again = jr.backward_sample(KEY, HISTORY, ignoring, both, paths.shape[1], method="exact")
    assert np.mean(again[1] != again[2]) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "count"), [(0, 3), (1, 3), (3, 0)])
def test_the_smallest_shapes(rows, count):
    history, data = jax.tree.map(lambda x: x[:rows, :1], (HISTORY, FLAT))
    paths = jr.backward_sample(KEY, history, look_up, data, count)
    assert paths.shape == (rows, count) and not paths.any()


# States are uniform on 0 to N - 1 at every row, and a row lists their log-weights.
UNIFORM = jr.Model(
    init=lambda key: 0,
    propagate=lambda key, x, row: jax.random.randint(key, (), 0, N),
    log_weight=lambda _, x, row: row[x],
)
PATH = np.array([0, 1, 2, 3])


def sweep(data=FLAT, reference=PATH, num_particles=20, **options):
    return jr.conditional_filter(KEY, UNIFORM, data, num_particles, reference, **options)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"scheme": jr.systematic}, TypeError, "conditional scheme"),
        ({"scheme": "systematic"}, TypeError, "conditional scheme"),
        ({"log_transition": 0.0}, TypeError, "must be a function"),
        ({"num_particles": 0}, ValueError, "num_particles"),
        ({"reference": PATH[1:]}, ValueError, r"with shapes \[4\]; got \[3\]"),
        ({"reference": {"x": PATH}}, ValueError, "with shapes"),
        ({"reference": PATH + 0.5}, TypeError, "reference is float32"),
        ({"observed": [True]}, ValueError, "observed"),
    ],
)
def test_conditional_filter_names_a_mistake(arguments, error, message):
    with pytest.raises(error, match=message):
        sweep(**arguments)


@pytest.mark.slow
def test_a_list_is_a_reference_and_a_lone_particle_keeps_it():
    assert_array_equal(sweep(reference=PATH.tolist(), num_particles=1), PATH)


@pytest.mark.slow
def test_an_impossible_reference_is_raised_or_left():
    def run(data):
        return sweep(data, log_transition=lambda *_: 0.0)

    # The last row favours the reference, which the row before rules out.
    data = changed(changed(FLAT, (1, 2), -np.inf), (2, 3), 50)
    with pytest.raises(ValueError, match="reference has weight zero at row 1"):
        run(data)
    with pytest.raises(ValueError, match=r"NaN or \+inf after row 2"):
        run(changed(FLAT, 2, np.nan))
    error, path = jax.jit(checkify.checkify(run))(data)
    assert "weight zero" in error.get()
    assert path[2] != 2


@pytest.mark.slow
def test_the_first_path_needs_no_reference_and_skips_a_missing_row():
    data = changed(
        changed(np.full((3, N), -50, np.float32), 1, np.nan), ([0, 2], [4, 9]), 0
    )
    path = sweep(data, None, 1000, observed=[True, False, True])
    assert path.dtype == jnp.int32
    assert_array_equal(path[np.array([0, 1, 3])], [0, 4, 9])

"""Data as people hold it means what they meant, or gets a message."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample._checks.data import as_row, as_rows
from jaxresample._checks.remedies import frame_remedy
from tests.support.state_space import KEY

# The log-likelihood is the sum of the data.
SUM = jr.Model(lambda key: 0.0, lambda key, x, row: x, lambda _, x, row: jnp.sum(row))
INIT, STEP = jr.make_filter(SUM, 2, ess_threshold=0)
MASKED = np.ma.masked_equal([1.0, -999, 2.0], -999)
TIMES = 1.7e9 + np.array([0, 10, 25, 30])
DAYS = np.arange("2020-01-01", "2020-01-04", dtype="datetime64[D]")
RNG = np.random.default_rng(0)


def test_a_masked_row_is_missing_in_both_filters():
    result = jr.particle_filter(KEY, SUM, MASKED, 2, ess_threshold=0)
    assert_array_equal(result.increments, [1, 0, 2])
    state = INIT(KEY)
    for row in MASKED:
        state, _ = STEP(KEY, state, row)
    assert state.log_likelihood == 3


@pytest.mark.parametrize(
    ("data", "observed", "flags"),
    [
        (list(MASKED), None, [1, 0, 1]),
        (np.ma.stack([MASKED, MASKED], 1), None, [1, 0, 1]),
        ({"a": MASKED, "b": MASKED.astype(int)}, [False, True, True], [0, 0, 1]),
        ({"y": MASKED, "t": range(3)}, ~MASKED.mask, [1, 0, 1]),
        (np.ma.masked_equal([1, 2**40, 2], 2**40), None, [1, 0, 1]),
        (np.ones(3), MASKED > 0, [1, 0, 1]),
        (np.ones(3), pd.Series([True, False, True], [7, 5, 3]), [1, 0, 1]),
    ],
)
def test_masks_become_flags(data, observed, flags):
    assert_array_equal(as_rows(data, observed)[1], np.array(flags, bool))


def test_row_numbers_in_place_of_flags_get_a_warning():
    with pytest.warns(UserWarning, match="not a list of rows"):
        as_rows(np.ones(3), [0, 1, 2])
    assert as_rows(np.ones(3), [0, 1, 1])[1].tolist() == [False, True, True]


def test_what_lies_under_a_mask_does_not_reach_the_model():
    assert np.isnan(as_rows(MASKED, None)[0][1]) and np.isnan(as_row(MASKED[1], None)[0])


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (pd.Series([1, None, 2], dtype="Int64"), [1, np.nan, 2]),
        (pd.DataFrame({"a": [0.5, 1.5], "b": [True, False]}), [[0.5, 1], [1.5, 0]]),
        ([np.True_, np.False_], [True, False]),
        ([jnp.float32(1), jnp.float32(2)], [1, 2]),
        ([[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        (np.array([1.5, 2], ">f8"), [1.5, 2]),
        (np.array([-(2**31), 2**31 - 1]), [-(2**31), 2**31 - 1]),
    ],
)
def test_containers_keep_their_values(data, expected):
    assert_array_equal(as_rows(data, None)[0], expected)


REFUSED = [
    (np.ma.masked_equal([[1, 0]] * 3, 0), ValueError, r"is masked.*filled"),
    (np.full(3, 2**31), ValueError, "holds 2147483648.*origin"),
    (np.full(3, 2**32, np.uint64), ValueError, "holds 4294967296"),
    ([2**40] * 3, ValueError, "holds 1099511627776"),
    ([2**70] * 3, ValueError, "beyond 64 bits"),
    (DAYS, TypeError, "Turn dates into numbers"),
    (DAYS - DAYS[0], TypeError, "Turn dates into numbers"),
    ([datetime.date(2020, 1, 1)] * 3, TypeError, "Turn dates into numbers"),
    (pd.DataFrame({"t": DAYS, "y": 1.0}).to_numpy(), TypeError, "Turn dates into numbers"),
    (["a", "b", "c"], TypeError, "Turn text into numbers"),
    (np.zeros(3, "f4,f4"), TypeError, "one array for each field"),
    (np.array([[1.0, None]] * 3), TypeError, "got None.*NaN"),
]


@pytest.mark.parametrize(("column", "error", "message"), REFUSED)
def test_both_filters_name_the_leaf_and_the_remedy(column, error, message):
    with pytest.raises(error, match=rf"data\['y'\].*{message}"):
        jr.particle_filter(KEY, SUM, {"y": column}, 2)
    with pytest.raises(error, match=rf"data_t\['y'\].*{message}"):
        STEP(KEY, INIT(KEY), {"y": column[0]})


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (
            {"y": MASKED, "z": np.ones(3)},
            ValueError,
            r"\['y'\] is masked in row 1.*observed",
        ),
        ([1.0, None], TypeError, "got None"),
        ([[1.0], [1.0, 2.0]], ValueError, "different lengths"),
        ([{"y": 1.0}, {"y": 2.0}], TypeError, "one array for each field"),
    ],
)
def test_other_data_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        as_rows(data, None)


@pytest.mark.parametrize(
    ("observed", "remedy"),
    [
        (np.ones((3, 2), bool), r"Use \.all\(1\).*\.any\(1\)"),
        (np.ones((3, 2, 2), bool), r"Use \.all\(\(1, 2\)\)"),
        (np.array([0.0, 1.0, 1.0]), r"\.astype\(bool\)"),
        (np.array([0, 1]), "not a list of rows"),
    ],
)
def test_bad_flags_get_the_remedy_that_fits_them(observed, remedy):
    with pytest.raises(ValueError, match=remedy):
        as_rows(np.ones((3, 2)), observed)


@pytest.mark.parametrize(
    "series",
    [
        [np.ones(2), np.ones(3)],
        [[1.0, 2.0], [1.0]],
        [{"y": np.ones(2)}, {"y": np.ones(3)}],
        pd.Series([np.ones(2), np.ones(3)]),
    ],
)
def test_series_of_different_lengths_are_sent_to_vmap(series):
    with pytest.raises(ValueError, match=r"pad them.*vmap.*num_rows") as caught:
        as_rows(series, None)
    assert "constants" not in str(caught.value)


@pytest.mark.parametrize("library", [pd, pl])
def test_the_remedy_for_a_frame_works(library):
    table = library.DataFrame({"y": [0.5, 1.5], "u": [1, 2]})
    conversion = frame_remedy({"inputs": table}).partition("pass ")[2].rstrip(".")
    data = eval(conversion, {"table": table})
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(as_rows(data, None)[0])) == {
        "y": [0.5, 1.5],
        "u": [1, 2],
    }
    assert frame_remedy(data) is None


def test_a_list_of_arrays_stays_a_pytree_with_a_warning():
    with pytest.warns(UserWarning, match=r"5 separate series.*np\.stack.*tuple") as caught:
        data, _, num_rows = as_rows([np.ones(2)] * 5, None)
    assert (type(data), len(data), num_rows) == (list, 5, 2)
    assert caught[0].filename == __file__
    assert as_rows((np.ones(2),) * 5, None)[2] == 2


@pytest.mark.parametrize(
    "column",
    [
        TIMES,
        np.column_stack([TIMES, np.ones(4)]),
        1.7e9 + np.array([0, 10, 1e6, 2e6, 3e6, 4e6, 5e6]),
        1.7e9 + 3600 * np.arange(50),
        2.46e6 + np.arange(50) / 24,
        1e8 + RNG.normal(size=50),
        np.array([1, 1e40]),
        np.array([1e-50, 2e-50]),
    ],
)
def test_what_float32_would_spoil_gets_a_warning(column):
    with pytest.warns(UserWarning, match=r"data\['t'\] is float64.*t - t\[0\]"):
        as_rows({"t": column}, None)


@pytest.mark.parametrize("time", [TIMES[1], float(TIMES[1]) + 0.25, 2.0**24 + 1])
def test_a_single_time_gets_a_warning(time):
    with pytest.warns(UserWarning, match="data_t is float64"):
        as_row(time, None)


@pytest.mark.parametrize(
    "column",
    [
        *(scale * RNG.normal(size=(2000, 2)) for scale in (1e-20, 1, 1e6, 1e13)),
        101325 + RNG.normal(size=2000),
        np.cumsum(RNG.exponential(size=2000)),
        np.diff(np.linspace(0, 7, 2000)),
        1959 + np.arange(800) / 12,
        np.array([0.1, np.nan, np.inf, 0.3]),
    ],
)
def test_measurements_get_no_warning(column):
    assert_array_equal(as_rows(column, None)[0], np.float32(column))
    assert_array_equal(jnp.asarray(as_row(column[0], None)[0]), np.float32(column[0]))


def test_x64_loses_nothing_and_says_nothing():
    with jax.enable_x64(True):
        (times, counts), _, _ = as_rows((TIMES, np.full(4, 2**40)), None)
    assert times.tolist() == TIMES.tolist() and counts.tolist() == [2**40] * 4


@pytest.mark.parametrize(
    "log_weights",
    [np.ma.log([0.25, 0, 0.25, 0.5]), list(np.ma.log([0.25, 0, 0.25, 0.5]))],
)
def test_a_masked_log_weight_is_a_weight_of_zero(log_weights):
    assert jr.systematic(KEY, log_weights).tolist() == [0, 2, 3, 3]
    assert_allclose(jr.log_mean_weight(log_weights), np.log(0.25), rtol=1e-6)


def test_other_masked_arguments_are_refused():
    with pytest.raises(ValueError, match="ancestors has masked entries"):
        jr.gather(jnp.arange(3), MASKED.astype(int))
    with pytest.raises(ValueError, match="particles has masked entries"):
        jr.resample(KEY, MASKED, jnp.zeros(3))
    with pytest.raises(ValueError, match="particles has masked entries"):
        jr.gather(MASKED, [0, 1])


@pytest.mark.long
def test_the_manuals_recipe_for_half_a_row_has_the_right_gradient():
    def log_likelihood(mean):
        def log_weight(previous, x, y):
            seen = ~jnp.isnan(y)
            return jnp.sum(norm.logpdf(jnp.where(seen, y, 0), x), where=seen)

        model = jr.Model(lambda key: mean, lambda key, x, y: x, log_weight)
        ys = np.array([[1.0, np.nan], [2.0, 4.0]])
        return jr.particle_filter(KEY, model, ys, 2, ess_threshold=0).log_likelihood

    assert_allclose(jax.grad(log_likelihood)(0.5), 7 - 3 * 0.5, rtol=1e-6)

"""The filter's one-sort order keeps neighbours nearly as close as `hilbert_order` does."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from jaxresample._ancestry.quick_order import quick_order
from tests.support.programs import as_on_a_gpu

N = 1000
RNG = np.random.default_rng(0)
CLOUD = RNG.normal(size=(N, 2)).astype(np.float32)
X, Y = CLOUD.T
RARE = np.arange(N) % 97 == 0
# Each is some view of the cloud that a user's state might hold.
VIEWS = {
    "plain": CLOUD,
    "scales": CLOUD * np.float32([1e-20, 1e20]),
    "far off": CLOUD + np.float32([1e4, -1e4]),
    "outliers": np.where(RARE[:, None], np.float32(1e30), CLOUD),
    "not finite": np.where(RARE[:, None], np.float32([np.nan, -np.inf]), CLOUD),
    "skewed": np.exp(3 * CLOUD),
    "two clusters": CLOUD + 1000 * np.sign(CLOUD),
    "ties": np.round(2 * CLOUD),
    "mostly zero": np.maximum(CLOUD, np.float32([1, -9])),
    "a constant": CLOUD * np.float32([1, 0]),
    "large integers": (
        np.int32(40 * X) + 2_000_000_000,
        np.uint32(np.int64(40 * Y) + 2**31),
    ),
    "a flag": (X > 0, Y),
    "float64": np.float64(CLOUD) + 1e12,
}


def path_length(order, points):
    assert_array_equal(np.sort(order), np.arange(len(points)))
    return np.linalg.norm(np.diff(points[np.asarray(order)], axis=0), axis=1).sum()


def ranks(particles):
    columns = np.column_stack([np.float64(x) for x in jax.tree.leaves(particles)]).T
    return np.transpose([np.searchsorted(np.sort(x), x) for x in columns]) / N


@pytest.mark.long
@pytest.mark.parametrize("name", VIEWS)
def test_its_path_through_the_ranks_is_short(name):
    with jax.enable_x64(name == "float64"):
        found = jax.jit(quick_order)(VIEWS[name])
    # In the order given, the path is over 300 long. The best is about 0.71 sqrt(N) = 22.
    assert path_length(found, ranks(VIEWS[name])) < 50


@pytest.mark.long
@pytest.mark.parametrize("name", ["plain", "outliers", "skewed", "two clusters", "ties"])
def test_one_coordinate_is_within_a_few_places_of_sorted(name):
    values = VIEWS[name][:, 0]
    found, exact = np.asarray(quick_order(values)), np.sort(values)
    assert_array_equal(np.sort(found), np.arange(N))
    assert np.all(values[found][16:] >= exact[:-16])
    assert np.all(values[found][:-16] <= exact[16:])


@pytest.mark.long
def test_it_reads_complex_numbers_and_passes_over_keys():
    state = jax.random.split(jax.random.key(0), N), CLOUD.view(np.complex64)
    assert_array_equal(quick_order(state), quick_order(CLOUD))


@pytest.mark.long
@pytest.mark.parametrize("shape", [(N, 4), (40, 50), (5, 2)])
def test_other_shapes(shape):
    points = RNG.random(shape, np.float32)
    quick, exact = (path_length(f(points), points) for f in (quick_order, jr.hilbert_order))
    assert quick < 1.2 * exact


@pytest.mark.long
def test_a_gpus_sort_gives_the_same_order_also_under_vmap():
    clouds, orders = np.stack([VIEWS["plain"], VIEWS["ties"]]), jax.vmap(quick_order)
    assert_array_equal(as_on_a_gpu(orders)(clouds), orders(clouds))

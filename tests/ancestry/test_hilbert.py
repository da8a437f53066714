"""The order along a Hilbert curve, and what it does for resampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.schemes import keys
from tests.support.state_space import KEY, THETA, Y, kalman, linear_model

INF, NAN = np.inf, np.nan
N = 256
CLOUD = np.random.default_rng(0).normal(size=(N, 2)).astype(np.float32)
long, slow = pytest.mark.long, pytest.mark.slow


def order(particles):
    found = np.asarray(jr.hilbert_order(particles))
    assert found.dtype == np.int32
    assert_array_equal(np.sort(found), np.arange(len(found)))
    return found


def path_length(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


@pytest.mark.parametrize(
    ("d", "side"),
    [(2, 16), *(pytest.param(*grid, marks=slow) for grid in [(3, 8), (5, 4), (12, 2)])],
)
def test_a_grid_is_walked_in_unit_steps_and_one_cube_at_a_time(d, side):
    grid = np.random.default_rng(0).permutation(np.indices([side] * d).reshape(d, -1).T)
    path = grid[order(np.float32(grid))]
    assert np.all(np.abs(np.diff(path, axis=0)).sum(axis=1) == 1)
    for width in 2 ** np.arange(1, np.log2(side), dtype=int):
        cubes = (path // width).reshape(-1, width**d, d)
        assert np.all(cubes == cubes[:, :1])


@pytest.mark.parametrize(
    "values",
    [
        np.float32([1, NAN, 0.0, -INF, -0.0, 1e-30, -NAN, INF, 0.0, -3e38, 1, -1]),
        1.7e9 + np.array([3, 1, NAN, 1e-3, 0, 1]),
        2**62 + np.array([3, 1, 2, -(2**63), 0, 1]),
        pytest.param(np.int8([5, -128, 127, 0, 5]), marks=long),
        pytest.param(np.uint32([2**32 - 1, 0, 2**31, 7]), marks=long),
        pytest.param(np.float16([2, -1, NAN, 0]), marks=long),
        pytest.param(np.array([True, False, True, False]), marks=long),
    ],
    ids=lambda values: str(values.dtype),
)
def test_one_coordinate_is_a_stable_sort(values):
    assert_array_equal(order(values), np.argsort(values, kind="stable"))


def test_location_scale_and_outliers_do_not_matter():
    expected = order(CLOUD)
    assert_array_equal(order(CLOUD * np.float32([2.0**-60, 2.0**90])), expected)
    assert_array_equal(order(CLOUD + np.array([1e6, -1e5])), expected)
    assert_array_equal(order(np.where(CLOUD.max(0) == CLOUD, 1e38, CLOUD)), expected)


@pytest.mark.parametrize("junk", [NAN, INF, -INF, 1e30])
def test_the_living_stay_in_good_order_among_the_dead(junk):
    alive = np.arange(N) % 2 == 0
    found = order(np.where(alive[:, None], CLOUD, np.float32(junk)))
    assert path_length(CLOUD[found[alive[found]]]) < 0.35 * path_length(CLOUD[alive])


def test_ties_and_constant_coordinates():
    assert_array_equal(order(np.zeros_like(CLOUD)), np.arange(N))
    assert_array_equal(order(CLOUD * np.float32([1, 0])), np.argsort(CLOUD[:, 0]))
    signs = np.sign(CLOUD)
    assert np.count_nonzero(np.diff(signs[order(signs)], axis=0)) == 3


@long
def test_a_pytree_is_its_coordinates_side_by_side():
    counts = np.int32(CLOUD[:, 1] * 1e6)
    tree = {"a": CLOUD[:, :1, None], "b": (counts, None), "c": np.zeros((N, 0))}
    assert_array_equal(order(tree), order(CLOUD))


@slow
def test_only_the_first_32_coordinates_are_read():
    wide = np.random.default_rng(0).normal(size=(N, 40)).astype(np.float32)
    assert_array_equal(order([wide[:, :30], wide[:, 30:], CLOUD]), order(wide[:, :32]))
    # The curve finishes one half of the first axis before it enters the other.
    assert np.all(wide[order(wide[:, :32])[: N // 2], 0] < np.median(wide[:, 0]))


@pytest.mark.parametrize("shape", [(0, 2), (1, 2), (3, 0)])
def test_nothing_to_order(shape):
    assert_array_equal(order(np.zeros(shape, np.float32)), np.arange(shape[0]))


@pytest.mark.parametrize(
    ("particles", "error", "message"),
    [
        ({"z": np.zeros(3, complex)}, TypeError, r"particles\['z'\] must hold real"),
        ((np.zeros(2), keys(2)), TypeError, r"particles\[1\] must hold real"),
        ((np.zeros(2), np.zeros(3)), ValueError, "same leading axis"),
        ([0.3, 0.1], ValueError, "in place of a list"),
        (None, ValueError, "no array"),
    ],
)
def test_what_is_not_a_population_is_refused(particles, error, message):
    with pytest.raises(error, match=message):
        jr.hilbert_order(particles)


@long
def test_the_same_order_under_vmap_and_grad():
    def loss(clouds):
        found = jax.vmap(jr.hilbert_order)(clouds)
        return clouds[0, found[0, 0], 0], found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(np.stack([CLOUD, -CLOUD]))
    assert_array_equal(found, [order(CLOUD), order(-CLOUD)])
    assert slope[0, found[0, 0], 0] == slope.sum() == 1


@slow
def test_the_same_order_under_switches_and_on_devices():
    expected, cloud = order(CLOUD), jnp.asarray(CLOUD)
    with jax.enable_x64(True):
        assert_array_equal(jax.jit(jr.hilbert_order)(CLOUD + np.array([1e6, 0])), expected)
    with jax.disable_jit(), jax.debug_nans(True):
        assert_array_equal(order(cloud), expected)
    error, found = checkify.checkify(jr.hilbert_order, checkify.index_checks)(cloud)
    assert error.get() is None
    assert_array_equal(found, expected)
    export = jax.export.export(jax.jit(jr.hilbert_order), platforms=["cpu", "cuda", "tpu"])
    assert_array_equal(export(cloud).call(cloud), expected)
    split = PartitionSpec("devices")
    mesh = Mesh(jax.devices()[:2], ["devices"], axis_types=(AxisType.Explicit,))
    assert_array_equal(order(jax.device_put(cloud, NamedSharding(mesh, split))), expected)
    alone = jax.shard_map(jr.hilbert_order, mesh=mesh, in_specs=split, out_specs=split)
    twice = jax.device_put(np.tile(CLOUD, (2, 1)), NamedSharding(mesh, split))
    assert_array_equal(jax.jit(alone)(twice), np.tile(expected, 2))


@slow
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_variance_of_resampling_falls_faster_than_one_over_n(d):
    def variances(size):
        x = np.random.default_rng(0).normal(size=(size, d)).astype(np.float32)
        log_weights, f = -0.5 * np.sum((x - 0.5) ** 2, axis=1), np.tanh(x).sum(axis=1)
        draw = jax.vmap(jr.stratified, (0, None))
        means = [
            f[at][np.asarray(draw(keys(400), log_weights[at]))].mean(axis=1, dtype=float)
            for at in (np.arange(size), order(x))
        ]
        return np.var(means, axis=1)

    # From 400 keys a slope has a standard error of 0.024, so 0.12 is five of them.
    plain, ordered = np.log(variances(2**14) / variances(2**8)) / np.log(2**6)
    assert plain > -1.12
    assert ordered < -1 - 1 / d + 0.12


@slow
def test_a_sort_makes_the_log_likelihood_nearly_continuous_in_a_parameter():
    thetas = THETA + np.float32(np.outer(np.arange(100) / 1000, [1, 0, 0]))
    exact = [kalman(Y, theta).log_likelihood for theta in thetas]

    def jitter(order):
        def estimate(theta):
            model = linear_model(theta)
            result = jr.particle_filter(KEY, model, Y, 1024, ess_threshold=1, order=order)
            return result.log_likelihood

        return np.std(np.diff(jax.jit(jax.vmap(estimate))(thetas) - np.array(exact)))

    assert jitter(jr.hilbert_order) < jitter(None) / 50

"""The sharded schemes give exactly the draws of one device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.meshes import SPLIT, N, draw, largest_array, line, mapped, split

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0).normal(size=N).astype(np.float32)
SLOTS = np.arange(N)
WEIGHTS = {
    "mild": RANDOM,
    "heavy": 12 * RANDOM,
    "equal": np.zeros(N),
    "offset": RANDOM - 1e4,
    "rising": SLOTS / 20,
    "empty first half": np.where(SLOTS < N // 2, -np.inf, RANDOM),
    "empty middle": np.where((SLOTS > 40) & (SLOTS < N - 70), -np.inf, RANDOM),
    "first alone": np.where(SLOTS == 0, 0, -np.inf),
    "last alone": np.where(SLOTS == N - 1, 0, -np.inf),
    "a crowd of tiny weights": np.where(SLOTS == 301, 0, RANDOM - 7),
    "one NaN": np.where(SLOTS == 410, np.nan, RANDOM),
    "a shard of NaN": np.where(SLOTS >= N // 2, np.nan, RANDOM),
    "infinities": np.where(SLOTS % 250 == 7, np.inf, RANDOM),
    "no weight": np.full(N, -np.inf),
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "devices"),
    [("systematic", 8), ("stratified", 3)]
    + [pytest.param("systematic", devices, marks=pytest.mark.long) for devices in (1, 2, 3)]
    + [pytest.param("stratified", devices, marks=slow) for devices in (1, 2, 8)],
)
@pytest.mark.long
def test_the_draw_is_that_of_one_device(name, devices):
    plain = jax.jit(getattr(jr, name))
    for seed, (label, log_weights) in enumerate(WEIGHTS.items()):
        problem = jax.random.key(seed), np.float32(log_weights)
        ancestors = draw(name, devices)(*problem)
        assert ancestors.dtype == np.int32
        assert_array_equal(ancestors, plain(*problem), label)


@slow
@pytest.mark.parametrize("name", ["systematic", "stratified"])
@pytest.mark.parametrize("size", [8, 8 * 300_007])
@pytest.mark.optimised
def test_the_smallest_and_large_shards(name, size):
    log_weights = 3 * jax.random.normal(KEY, (size,))
    assert_array_equal(draw(name, 8)(KEY, log_weights), getattr(jr, name)(KEY, log_weights))


@pytest.mark.long
def test_a_device_with_no_weight_fills_its_slots_from_the_other():
    log_weights = np.float32(np.where(SLOTS < N // 2, -np.inf, 0))
    assert_array_equal(draw("systematic", 2)(KEY, log_weights), N // 2 + SLOTS // 2)


def test_no_device_holds_all_the_weights():
    assert largest_array(draw("systematic", 8).lower(KEY, RANDOM).compile()) < N / 2


@slow
@pytest.mark.parametrize("dtype", [np.int32, np.float16, np.float64])
def test_other_types_of_log_weights_share_one_scale(dtype):
    with jax.enable_x64(dtype == np.float64):
        log_weights = jnp.asarray((SLOTS // 100).astype(dtype))
        expected = jr.systematic(KEY, log_weights)
        assert_array_equal(draw("systematic", 3)(KEY, log_weights), expected)


@slow
@pytest.mark.parametrize("key", [jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")])
def test_other_kinds_of_key(key):
    assert_array_equal(draw("stratified", 3)(key, RANDOM), jr.stratified(key, RANDOM))


@slow
@pytest.mark.parametrize("check_vma", [True, False])
def test_the_first_key_counts_and_jit_is_not_needed(check_vma):
    def scheme(keys, log_weights, axis_name):
        return jr.sharded.systematic(keys[0], log_weights, axis_name=axis_name)

    keys, mesh = jax.random.split(KEY, 3), line(3, explicit=True)
    ancestors = mapped(scheme, mesh, check_vma=check_vma)(*split((keys, RANDOM), mesh))
    assert_array_equal(ancestors, jr.systematic(keys[0], RANDOM))


@slow
@pytest.mark.parametrize("batching", ["vmap", "mesh axis"])
def test_a_batch_of_problems_whose_particles_travel_different_distances(batching):
    rows = np.float32([WEIGHTS["equal"], WEIGHTS["last alone"]])

    def resample(log_weights):
        ancestors = jr.sharded.systematic(KEY, log_weights, axis_name="i")
        return ancestors, jr.sharded.gather(log_weights, ancestors, axis_name="i")

    mesh = Mesh(np.reshape(jax.devices(), (2, 4)), ("b", "i"))
    spec = PartitionSpec(None if batching == "vmap" else "b", "i")
    both = jax.shard_map(jax.vmap(resample), mesh=mesh, in_specs=spec, out_specs=spec)
    ancestors, copies = jax.jit(both)(rows)
    assert_array_equal(ancestors, [SLOTS, np.full(N, N - 1)])
    assert_array_equal(copies, 0)


def over_grid(axis_name):
    spec = PartitionSpec(("a", "b"))
    return jax.shard_map(
        lambda log_weights: jr.sharded.systematic(KEY, log_weights, axis_name=axis_name),
        mesh=Mesh(np.reshape(jax.devices()[:6], (2, 3)), ("a", "b")),
        in_specs=spec,
        out_specs=spec,
    )


@slow
def test_several_axes_count_as_one():
    log_weights = np.float32(WEIGHTS["rising"])
    expected = jr.systematic(KEY, log_weights)
    assert_array_equal(jax.jit(over_grid(("a", "b")))(log_weights), expected)


@pytest.mark.long
def test_checkify_gives_the_messages_of_one_device():
    checked = jax.jit(checkify.checkify(draw("systematic", 3)))
    assert checked(KEY, np.float32(WEIGHTS["empty first half"]))[0].get() is None
    for label in ("one NaN", "infinities", "no weight"):
        log_weights = np.float32(WEIGHTS[label])
        with pytest.raises(ValueError) as plain:
            jr.systematic(KEY, log_weights)
        assert str(plain.value) in checked(KEY, log_weights)[0].get()


@pytest.mark.parametrize("axis_name", ["c", ("b", "a"), ("a", "a"), (), None])
def test_a_wrong_axis_name_is_told_the_right_ones(axis_name):
    with pytest.raises(ValueError, match=r"axis_name must be one of the axes \('a', 'b'\)"):
        jax.eval_shape(over_grid(axis_name), RANDOM)


@pytest.mark.parametrize("name", jr.sharded.__all__)
def test_a_call_outside_shard_map_is_told_so(name):
    with pytest.raises(ValueError, match=r"only inside jax\.shard_map"):
        getattr(jr.sharded, name)(KEY, RANDOM, axis_name="i")


@pytest.mark.parametrize(
    ("shape", "message"),
    [((N, 2), "must be a vector"), ((2**31,), "on all devices.*int32")],
)
def test_bad_shapes_are_named(shape, message):
    scheme = mapped(jr.sharded.systematic, line(8), (PartitionSpec(), SPLIT))
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(scheme, KEY, jax.ShapeDtypeStruct(shape, np.float32))

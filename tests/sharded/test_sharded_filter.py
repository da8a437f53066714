"""A filter on a mesh is the filter of one device, up to the rounding of sums.

Comparisons use few particles and rows: a weight that rounds differently moves an
ancestor with a probability of about 1e-7 for each particle.
"""

import contextlib
import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.meshes import largest_array, line, shapes_in
from tests.support.state_space import KEY, THETA, assert_same

pytestmark = pytest.mark.long

N = 120
slow = pytest.mark.slow


def run(theta, mesh=None, data=ss.GAPPY, **options):
    options = {"observed": ss.OBSERVED, "summary": ss.weighted_mean} | options
    model = ss.linear_model(theta)
    return jr.particle_filter(KEY, model, data, N, history=True, mesh=mesh, **options)


def with_gradient(theta, mesh=None, **options):
    def log_likelihood(theta):
        result = run(theta, mesh, **options)
        return result.log_likelihood, result

    return jax.jit(jax.grad(log_likelihood, has_aux=True))(theta)


@functools.cache
def on_one_device():
    return jax.device_get(with_gradient(THETA))


@pytest.mark.parametrize("devices", [pytest.param(1, marks=slow), 3])
def test_the_result_is_that_of_one_device(devices):
    result = run(THETA, line(devices))
    assert 0 < result.resampled.sum() < len(ss.Y)
    assert_same(result, on_one_device()[1])
    for leaf in (result.particles, result.log_weights, *result.history):
        assert leaf.addressable_shards[0].data.shape[-1] == N // devices


@pytest.mark.parametrize(
    ("explicit", "context", "placed"),
    [
        (True, True, True),
        pytest.param(True, True, False, marks=slow),
        pytest.param(True, False, True, marks=slow),
        pytest.param(False, True, True, marks=slow),
        pytest.param(False, False, False, marks=slow),
    ],
)
def test_gradients_on_each_kind_of_mesh(explicit, context, placed):
    mesh, expected = line(8, explicit), on_one_device()
    theta = jax.device_put(THETA, NamedSharding(mesh, PartitionSpec())) if placed else THETA
    with jax.set_mesh(mesh) if context else contextlib.nullcontext():
        gradient, result = with_gradient(theta, mesh)
    assert_same((gradient, result), expected, 1e-4)
    assert result.particles.addressable_shards[0].data.shape == (N // 8,)


@slow
@pytest.mark.parametrize("name", ["stratified", "residual", "rejection", "soft"])
def test_every_family_of_schemes(name):
    options = {"scheme": ss.SCHEMES[name]}
    assert_same(run(THETA, line(3), **options), run(THETA, **options))


@slow
def test_traced_options_a_move_and_remat_on_a_grid_of_explicit_axes():
    def log_likelihood(theta, mesh):
        def move(key, x, log_weights, y):
            return theta[0] * x + jax.random.normal(key, x.shape)

        scheme = partial(jr.soft, alpha=theta[1])
        options = {"move": move, "scheme": scheme, "ess_threshold": theta[2], "remat": True}
        return run(theta, mesh, **options).log_likelihood

    both = jax.jit(jax.value_and_grad(log_likelihood), static_argnums=1)
    expected, mesh = jax.device_get(both(THETA, None)), jax.make_mesh((2, 4), ("a", "b"))
    with jax.set_mesh(mesh):
        assert_same(both(jnp.asarray(THETA), mesh), expected, 1e-4)


@slow
def test_forward_mode_and_vmap():
    def slope(theta):
        return jax.jacfwd(lambda theta: run(theta, line(2)).log_likelihood)(theta)

    slopes = jax.jit(jax.vmap(slope))(np.stack([THETA / 2, THETA]))
    assert_same(slopes[1], on_one_device()[0], 1e-4)


@slow
@pytest.mark.parametrize("explicit", [False, True])
def test_stepping_a_pytree_through_bad_weights(explicit):
    model = jr.Model(
        init=lambda key: {"slot": jax.random.randint(key, (), 0, N), "key": key, "age": 0},
        propagate=lambda key, x, row: x | {"age": x["age"] + 1},
        log_weight=lambda _, x, row: row[x["slot"]],
    )
    slots = np.arange(N)
    rows = [np.where(slots < 9, bad, -slots / 9) for bad in (np.nan, np.inf, -np.inf)]
    rows = np.float32([*rows, np.full(N, -np.inf), np.zeros(N)])

    def infos(mesh):
        init, step = jr.make_filter(model, N, ess_threshold=1, mesh=mesh)
        first = init(KEY)
        return [step(KEY, step(KEY, first, row)[0], rows[-1])[1] for row in rows], [
            step(KEY, first, row)[1] for row in rows
        ]

    after, during = infos(line(8, explicit))
    assert [int(info.status) for info in during] == [2, 3, 0, 1, 0]
    assert_same((after, during), infos(None))


@slow
@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.long
def test_checkify_reports_a_nan_from_the_model(explicit):
    def likelihood(data):
        return run(THETA, line(2, explicit), data, observed=None).log_likelihood

    checked = jax.jit(checkify.checkify(likelihood))
    assert checked(ss.Y)[0].get() is None
    assert "log_weights[0] is NaN" in checked(ss.GAPPY)[0].get()


def compiled_gradient(scheme, mesh, size, width):
    def log_likelihood(decay):
        model = jr.Model(
            init=lambda key: jax.random.normal(key, (width,)),
            propagate=lambda key, x, y: decay * x + jax.random.normal(key, x.shape),
            log_weight=lambda _, x, y: -decay * jnp.sum((x - y) ** 2),
        )
        options = {"scheme": scheme, "summary": ss.weighted_mean, "mesh": mesh}
        result = jr.particle_filter(KEY, model, ss.Y[:2], size, **options)
        return result.log_likelihood, result.summaries

    decay = jax.device_put(THETA[0], NamedSharding(mesh, PartitionSpec()))
    return jax.jit(jax.grad(log_likelihood, has_aux=True)).lower(decay).compile()


@slow
@pytest.mark.parametrize("explicit", [False, True])
def test_no_device_holds_a_number_for_every_particle(explicit):
    compiled = compiled_gradient(jr.systematic, line(8, explicit), 8 * 4096, width=1)
    assert largest_array(compiled) < 8 * 4096


@slow
def test_other_schemes_replicate_the_weights_but_not_the_particles():
    shapes = shapes_in(compiled_gradient(jr.multinomial, line(8), 8 * 4096, width=7))
    assert (8 * 4096,) in shapes
    assert max(max(shape) for shape in shapes if 7 in shape) == 4096


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"mesh": line(7)},
            ValueError,
            "multiple of the mesh's 7 devices, got 120. Use 126",
        ),
        ({"in_place": True}, ValueError, "Pass in_place=False"),
        ({"mesh": jax.devices()}, TypeError, "jax.make_mesh"),
        ({"mesh": line(2).abstract_mesh}, TypeError, "Mesh of devices"),
        (
            {"mesh": jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto, AxisType.Explicit))},
            ValueError,
            "all Auto or all Explicit",
        ),
        (
            {"scheme": partial(jr.sharded.systematic, axis_name="i")},
            TypeError,
            r"Pass jaxresample\.systematic",
        ),
    ],
)
def test_what_cannot_be_sharded_says_what_to_change(options, error, message):
    with pytest.raises(error, match=message):
        run(THETA, **{"mesh": line(2)} | options)

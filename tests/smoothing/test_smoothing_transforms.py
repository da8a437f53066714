"""Backward sampling and the conditional filter under JAX's transformations and switches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from tests.support import meshes
from tests.support import state_space as ss
from tests.support.programs import as_on_a_gpu

KEY, N = ss.KEY, 40
# "rejection" ends in the code of "exact".
NAMES = ["metropolis", "rejection", "conditional"]
RNG = np.random.default_rng(0)
HISTORY = jr.History(
    *RNG.normal(size=(2, 3, N)).astype(np.float32),
    RNG.integers(N, size=(3, N), dtype="int32"),
)

pytestmark = pytest.mark.slow


def call(name, key=KEY, history=HISTORY, decay=0.8):
    def log_transition(previous, x, y):
        return -0.5 * (x - decay * previous) ** 2

    if name == "conditional":
        model = jr.Model(
            init=lambda key: jax.random.normal(key, dtype=jnp.float32),
            propagate=lambda key, x, y: decay * x + jax.random.normal(key, dtype=x.dtype),
            log_weight=lambda _, x, y: -0.5 * (y - x) ** 2,
        )
        reference = history.particles[0, :4]
        return jr.conditional_filter(
            key, model, ss.Y[:3], N, reference, log_transition=log_transition
        )
    return jr.backward_sample(
        key, history, log_transition, ss.Y[:3], method=name, log_max_density=0.0
    )


@functools.cache
def plain(name):
    return np.asarray(call(name))


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_gpu_path_under_vmap_gives_the_plain_result(name):
    expected, keys = plain(name), jnp.stack([jax.random.key(1), KEY])
    other, same = as_on_a_gpu(jax.vmap(lambda key: call(name, key)))(keys)
    assert_allclose(same, expected, rtol=1e-5)
    assert not np.allclose(other, expected)


@pytest.mark.parametrize("name", NAMES)
def test_it_lowers_for_accelerators(name):
    exported = jax.export.export(
        jax.jit(lambda history: call(name, history=history)), platforms=["cuda", "tpu"]
    )(HISTORY)
    assert exported.serialize()


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_repeated_plain_call_compiles_nothing(name, caplog):
    call(name)
    with jax.log_compiles():
        call(name, jax.random.fold_in(KEY, 1))
        caplog.clear()
        call(name, jax.random.fold_in(KEY, 2))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("name", NAMES)
def test_it_traces_under_jaxs_switches(name):
    with jax.enable_checks(True), jax.enable_x64(True), jax.default_prng_impl("rbg"):
        lowered = jax.jit(lambda key: call(name, key)).lower(jax.random.key(0))
    assert lowered.out_info.dtype == jnp.float32


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_without_jit_and_makes_no_nan(name):
    with jax.disable_jit(), jax.debug_nans(True):
        paths = call(name)
    assert_allclose(paths, plain(name), rtol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_index_checks_raise_no_false_alarm(name):
    errors = checkify.index_checks | checkify.user_checks
    error, paths = jax.jit(checkify.checkify(functools.partial(call, name), errors))(KEY)
    assert error.get() is None
    assert_allclose(paths, plain(name), rtol=1e-5)


@pytest.mark.optimised
def test_exact_never_holds_every_pair():
    size = 2**16
    history = jax.tree.map(lambda x: jax.ShapeDtypeStruct((3, size), x.dtype), HISTORY)
    program = jax.jit(lambda history: call("exact", history=history)).lower(history)
    # One byte for each pair would be 4 GB.
    assert program.compile().memory_analysis().temp_size_in_bytes < size**2 // 100


def test_paths_are_constants_to_a_gradient():
    def total(particles, decay):
        return call("rejection", KEY, HISTORY._replace(particles=particles), decay).sum()

    visits, slope = jax.jit(jax.grad(total, (0, 1)))(HISTORY.particles, 0.8)
    assert_array_equal(visits, 0)
    assert slope == 0


def test_a_history_may_be_split_over_a_mesh():
    sharding = NamedSharding(meshes.line(2, explicit=True), PartitionSpec(None, "i"))
    paths = call("rejection", history=jax.device_put(HISTORY, sharding))
    assert_array_equal(paths, plain("rejection"))

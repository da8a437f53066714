"""Copying along any axis: values, shared leaves, memory, devices and derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType, Mesh, NamedSharding
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import oracles

RNG = np.random.default_rng(0)
both_copies = pytest.mark.parametrize("copy", [jr.gather, jr.copy_in_place])


def permuted(size):
    return np.int32(oracles.permute_fill(RNG.integers(size, size=size)))


@both_copies
def test_each_leaf_moves_along_its_own_axis(copy):
    # With as many layers as particles, the wrong axis would raise no error.
    k, v, last = np.float32(RNG.normal(size=(3, 3, 3, 3)))
    table, ancestors = np.arange(3.0), [0, 0, 2]
    state = {"cache": (k, None, v), "last": last, "shared": [table, "text", 7]}
    new = copy(state, ancestors, axes={"cache": 1, "last": -1, "shared": None})
    assert_array_equal(new["cache"][::2], [k[:, ancestors], v[:, ancestors]])
    assert_array_equal(new["last"], last[..., ancestors])
    assert new["shared"][0] is table and new["shared"][1:] == ["text", 7]
    assert copy(state, ancestors, axes=None)["last"] is last


@pytest.mark.parametrize(
    ("size", "axis", "dtype"),
    [
        (35, 1, jnp.bfloat16),
        pytest.param(3, 1, jnp.bfloat16, marks=pytest.mark.long),
        pytest.param(3, 0, jnp.float32, marks=pytest.mark.long),
        pytest.param(8, 0, jnp.bfloat16, marks=pytest.mark.long),
        pytest.param(35, 1, jnp.float8_e4m3fn, marks=pytest.mark.long),
        pytest.param(201, 3, jnp.float32, marks=pytest.mark.long),
    ],
)
@pytest.mark.optimised
def test_in_place_a_cache_is_never_held_twice(size, axis, dtype):
    shape, ancestors = [6, 131, 16], permuted(size)
    shape.insert(axis, size)
    cache = RNG.normal(size=shape).astype(dtype)
    copy = jax.jit(partial(jr.copy_in_place, axes=axis), donate_argnums=0)
    program = copy.lower(cache, ancestors).compile()
    memory = program.memory_analysis()
    assert memory.alias_size_in_bytes == cache.nbytes
    assert memory.temp_size_in_bytes < 0.15 * cache.nbytes
    new = np.asarray(program(jnp.array(cache), ancestors))
    assert new.tobytes() == cache.take(ancestors, axis).tobytes()
    copy.trace(cache, ancestors).lower(lowering_platforms=("cuda", "tpu"))


@pytest.mark.long
@pytest.mark.parametrize("size", [5, 131])
def test_in_place_leaves_with_unlike_numbers_of_blocks_are_all_copied_whole(size):
    shapes = [(size,), (size, 0), (size, 300), (size, 3, 17)]
    leaves = [np.float32(RNG.normal(size=shape)) for shape in shapes]
    leaves.append(leaves[2].astype(jnp.bfloat16))
    ancestors = permuted(size)
    for new, old in zip(jr.copy_in_place(leaves, ancestors), leaves, strict=True):
        assert np.asarray(new).tobytes() == old[ancestors].tobytes()


@pytest.mark.long
@both_copies
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("size", [4, 16])
def test_a_leaf_that_is_split_along_another_axis_stays_where_it_is(copy, kind, size):
    mesh = Mesh(jax.devices()[:2], "i", axis_types=(kind,))
    values, ancestors = (
        RNG.normal(size=(3, size, 2, 40)).astype(jnp.bfloat16),
        permuted(size),
    )
    by_heads = NamedSharding(mesh, P(None, None, "i"))
    cache, copy = jax.device_put(values, by_heads), partial(copy, axes=1)
    new = copy(cache, ancestors)
    assert_array_equal(new, values[:, ancestors])
    assert new.sharding.is_equivalent_to(by_heads, 4)
    with jax.set_mesh(mesh):
        text = jax.jit(copy).lower(cache, ancestors).compile().as_text()
    assert "all-gather" not in text and "all-reduce" not in text

    by_particles = jax.device_put(values, NamedSharding(mesh, P(None, "i")))
    assert_array_equal(copy(by_particles, ancestors), values[:, ancestors])


CACHE = {"k": np.zeros((2, 3), np.float32), "tokens": np.zeros(3, np.int32)}


@both_copies
@pytest.mark.parametrize(
    ("axes", "error", "message"),
    [
        (0, ValueError, r"axis 0 of particles\['k'\] with shape \(2, 3\).* in axes"),
        (1, ValueError, r"axis 1 of particles\['tokens'\] with shape \(3,\).* in axes"),
        ({"k": -3, "tokens": None}, ValueError, r"axis -3 of particles\['k'\]"),
        ({"k": 1}, ValueError, "axes must be an int, or a prefix"),
        ((1, 0), ValueError, "axes must be an int, or a prefix"),
        (1.0, TypeError, "axes must hold Python ints"),
        (True, TypeError, "axes must hold Python ints"),
    ],
)
def test_a_mistake_names_axes(copy, axes, error, message):
    with pytest.raises(error, match=message):
        copy(CACHE, [0, 0, 2], axes=axes)


def test_traced_axes_are_refused():
    with pytest.raises(TypeError, match=r"functools\.partial"):
        jax.jit(jr.gather)(CACHE, np.arange(3), axes=-1)

"""Converting an ancestry, permuting it, and copying particles by it."""

import itertools
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support import oracles
from tests.support.schemes import N

METHODS = ["fill", "parallel", "serial"]
every_method = pytest.mark.parametrize("method", METHODS)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
ANCESTORS = np.random.default_rng(0).integers(N, size=N, dtype=np.int32)


@pytest.mark.parametrize(("size", "num_samples"), [(N, N), (9, 40), (40, 9), (1, 0)])
@seeded
@given(data=st.data())
def test_conversions_match_numpy(size, num_samples, data):
    ancestors = data.draw(arrays(np.int32, num_samples, elements=st.integers(0, size - 1)))
    counts = np.bincount(ancestors, minlength=size)
    for result, expected in [
        (jr.ancestors_to_offspring(ancestors, size), counts),
        (jr.offspring_to_ancestors(counts, num_samples), np.sort(ancestors)),
        (
            jr.cumulative_offspring_to_ancestors(np.cumsum(counts), num_samples),
            np.sort(ancestors),
        ),
    ]:
        assert result.dtype == np.int32
        assert_array_equal(result, expected)


@every_method
@pytest.mark.long
def test_permute_matches_its_pseudocode_for_every_ancestry_of_five(method):
    rows = np.array(list(itertools.product(range(5), repeat=5)), np.int32)
    permuted = jax.jit(jax.vmap(partial(jr.permute, method=method)))(rows)
    assert_array_equal(permuted, [getattr(oracles, f"permute_{method}")(a) for a in rows])


@every_method
@seeded
@given(shift=st.integers(0, N - 1), changes=st.integers(0, N), seed=st.integers(0, 1000))
def test_permute_keeps_the_counts_and_each_survivors_slot(method, shift, changes, seed):
    # A rotation has the longest chains of claims; the changes cut it into pieces.
    rng, ancestors = np.random.default_rng(seed), np.roll(np.arange(N), shift)
    ancestors[rng.integers(N, size=changes)] = rng.integers(N, size=changes)
    permuted = np.asarray(jr.permute(ancestors, method=method))
    assert permuted.dtype == np.int32
    assert_array_equal(np.sort(permuted), np.sort(ancestors))
    assert_array_equal(permuted[ancestors], ancestors)
    assert_array_equal(permuted, getattr(oracles, f"permute_{method}")(ancestors))


@every_method
@pytest.mark.long
def test_permute_finishes_a_long_shifted_ancestry(method):
    # A quadratic method would need some 10^11 steps for either.
    size = 2**19
    up, down = np.minimum(np.arange(size) + 1, size - 1), np.maximum(np.arange(size) - 1, 0)
    assert_array_equal(jr.permute(up, method=method), [size - 1, *range(1, size)])
    assert_array_equal(jr.permute(down, method=method), [*range(size - 1), 0])


def population(size):
    return {
        "position": np.arange(size * 6, dtype=np.float32).reshape(size, 2, 3),
        "more": (np.arange(size, dtype=np.int32), np.arange(size) % 3 == 0, None),
    }


def assert_copied(result, particles, ancestors):
    expected = jax.tree.map(lambda leaf: leaf[np.asarray(ancestors)], particles)
    chex.assert_trees_all_equal(result, expected, strict=True)


class TestVariants(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_from_ancestors_to_particles(self):
        counts = self.variant(jr.ancestors_to_offspring)(ANCESTORS)
        ordered = self.variant(jr.offspring_to_ancestors)(counts)
        assert_array_equal(ordered, np.sort(ANCESTORS))
        expand = self.variant(jr.cumulative_offspring_to_ancestors)
        assert_array_equal(expand(np.cumsum(counts)), ordered)
        permuted = self.variant(jr.permute)(ordered)
        assert_array_equal(permuted, oracles.permute_fill(ANCESTORS))
        for copy in (jr.gather, jr.copy_in_place):
            assert_copied(
                self.variant(copy)(population(N), permuted), population(N), permuted
            )


@pytest.mark.parametrize("ancestors", [[2, 2, 0, 1, 2], [1]])
def test_gather_changes_the_number_of_particles(ancestors):
    assert_copied(jr.gather(population(3), ancestors), population(3), ancestors)


@pytest.mark.parametrize("copy", [jr.gather, jr.copy_in_place])
def test_copies_carry_keys_and_gradients(copy):
    ancestors, keys = np.array([0, 0, 2, 0]), jax.random.split(jax.random.key(0), 4)
    assert np.all(copy(keys, ancestors) == keys[ancestors])
    gradient = jax.grad(lambda x: copy(x, ancestors) @ jnp.array([1.0, 2, 4, 8]))
    assert_array_equal(jax.jit(gradient)(jnp.ones(4)), [11, 0, 4, 0])


@pytest.mark.parametrize("size", [1, 63, 65, 129, 4097])
def test_copy_in_place_reaches_every_slot(size):
    ancestors = oracles.permute_fill(np.random.default_rng(0).integers(size, size=size))
    ancestors, x = np.array(ancestors), np.arange(size, dtype=np.float32)
    assert_array_equal(jr.copy_in_place(x, ancestors), x[ancestors])


@pytest.mark.optimised
def test_copy_in_place_needs_no_second_buffer():
    def scratch(copy):
        particles = {"x": jax.ShapeDtypeStruct((100_003, 16), np.float32)}
        ancestors = jax.ShapeDtypeStruct((100_003,), np.int32)
        program = jax.jit(copy, donate_argnums=0).lower(particles, ancestors).compile()
        memory, state = program.memory_analysis(), 100_003 * 16 * 4
        assert memory.alias_size_in_bytes == state
        return memory.temp_size_in_bytes / state

    assert scratch(jr.copy_in_place) < 0.1
    assert scratch(jr.gather) > 0.9


X = np.arange(3.0, dtype=np.float32)
BAD_VALUES = [
    (jr.ancestors_to_offspring, [0, 3, 1], r"ancestors\[1\] is out of range"),
    (jr.permute, [0, 1, -1], r"ancestors\[2\] is out of range"),
    (partial(jr.gather, X), [3, 0, 0], r"ancestors\[0\].*between 0 and 2"),
    (partial(jr.copy_in_place, X), [0, 2, 0], r"ancestors\[1\].*permute"),
    (jr.offspring_to_ancestors, [4, -1, 0], r"offspring\[1\] is negative"),
    (jr.offspring_to_ancestors, [1, 1, 0], "do not add up to num_samples = 3"),
    (jr.offspring_to_ancestors, [2, 2, 2], "do not add up to num_samples = 3"),
    (jr.cumulative_offspring_to_ancestors, [2, 1, 3], "decreases at index 1"),
    (jr.cumulative_offspring_to_ancestors, [0, 1, 2], "do not add up to num_samples = 3"),
]


@pytest.mark.parametrize(("function", "values", "message"), BAD_VALUES)
def test_bad_values_raise_or_when_traced_stay_in_range(function, values, message):
    with pytest.raises(ValueError, match=message):
        function(values)
    error, result = jax.jit(checkify.checkify(function))(np.int32(values))
    with pytest.raises(checkify.JaxRuntimeError, match=message):
        error.throw()
    assert set(result.tolist()) <= {0, 1, 2}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jr.permute([0.0, 1.0]), TypeError, "ancestors must hold integers"),
        (lambda: jr.permute([[0]]), ValueError, "ancestors must be a vector"),
        (lambda: jr.permute([0], method="fast"), ValueError, "fill.*got 'fast'"),
        (lambda: jr.permute([0, 2**32]), ValueError, r"ancestors\[1\] is out of range"),
        (lambda: jr.ancestors_to_offspring([0], -1), ValueError, "num_particles"),
        (lambda: jr.offspring_to_ancestors([]), ValueError, "length of offspring"),
        (lambda: jr.gather((X, X[:2]), [0]), ValueError, r"same leading axis.*\(2,\)"),
        (lambda: jr.gather({"x": X, "t": 1.0}, [0]), ValueError, r"\['t'\]"),
        (lambda: jr.copy_in_place(X, [0, 1]), ValueError, "3 particles, got 2.*gather"),
    ],
)
def test_malformed_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint32])
def test_narrow_integers_do_not_overflow(dtype):
    for convert in (np.asarray, jnp.asarray):
        counts = jr.ancestors_to_offspring(convert(np.full(N, 100), dtype))
        assert_array_equal(counts, N * (np.arange(N) == 100))
        ancestors = jr.offspring_to_ancestors(convert(np.ones(N), dtype))
        assert_array_equal(ancestors, np.arange(N))

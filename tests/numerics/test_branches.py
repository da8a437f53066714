"""The operations that differ by platform: each branch against NumPy or exact integers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxresample._numerics.fixed_point import coarse_total, fraction_of
from jaxresample._numerics.search import search, search_first, search_sorted
from jaxresample._random.bits import seed_from
from jaxresample._random.points import uniform_at, uniform_below, uniform_points
from jaxresample._xla.indexing import histogram
from jaxresample._xla.scans import at_next, prefix_sum
from tests.support.stats import assert_frequencies

SEED = np.uint32(1), np.uint32(2)
TOTAL = np.uint64(2**60 + 12345)


@pytest.fixture(autouse=True)
def wide():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["cpu", pytest.param("default", marks=pytest.mark.long)])
def branch(request, monkeypatch):
    def choose(*args, **branches):
        return branches[request.param](*args)

    if request.param == "default":
        monkeypatch.setattr(jax.lax, "platform_dependent", choose)


def awkward_sums(rng, size):
    """Cumulative weights with runs of zeros, and crowds that share their leading bits."""
    scales = rng.choice([0, 1, 2**20, 2**48], size, p=rng.dirichlet(np.full(4, 0.3)))
    weights = (scales * (1 + rng.random(size))).astype(np.uint64)
    weights[rng.integers(size)] += np.uint64(2 ** int(rng.integers(1, 60)))
    return np.cumsum(weights)


def awkward_points(rng, sums, count):
    """Points on the boundaries, just below them, and anywhere."""
    near = np.maximum(rng.choice(sums, count), 1) - rng.integers(2, size=count, dtype="u8")
    anywhere = rng.integers(sums[-1], size=count, dtype=np.uint64)
    return np.minimum(np.where(rng.random(count) < 0.5, near, anywhere), sums[-1] - 1)


SHAPES = [
    pytest.param(*shape, marks=pytest.mark.long) for shape in [(1, 9), (700, 1), (5, 3)]
]


@pytest.mark.parametrize(("size", "count"), [(301, 1203), *SHAPES])
def test_searches_match_numpy(branch, size, count):
    @jax.jit
    def searches(sums, points, needed):
        def some(seed, total, length, start):
            return jnp.take(points, start + jnp.arange(length, dtype="i4"), mode="clip")

        first = search_first(sums, some, SEED, count, needed)
        return search(sums, points), search_sorted(sums, jnp.sort(points)), first

    rng = np.random.default_rng(0)
    for needed in np.int32([0, 1, count, *rng.integers(count + 1, size=100)]):
        sums = awkward_sums(rng, size)
        points = awkward_points(rng, sums, count)
        expected = np.searchsorted(sums, points, side="right")
        anywhere, in_order, first = jax.device_get(searches(sums, points, needed))
        assert_array_equal(anywhere, expected)
        assert_array_equal(in_order, np.sort(expected))
        assert_array_equal(first[:needed], expected[:needed])


@pytest.mark.parametrize("size", [4099, pytest.param(3, marks=pytest.mark.long)])
def test_scans_and_histogram_match_numpy(branch, size):
    @jax.jit
    def run(index, marked, flags):
        return prefix_sum(index), histogram(index, 7), at_next(marked, flags)

    rng = np.random.default_rng(0)
    index = rng.integers(10, size=size, dtype=np.int32)
    for share in (0, 0.01, 0.5, 1):
        marked, flags = rng.random((2, size)) < [[share], [0.5]]
        sums, counts, following = run(index, marked, flags)
        assert_array_equal(sums, np.cumsum(index))
        assert_array_equal(counts, np.bincount(index, minlength=7)[:7])
        assert_array_equal(following, np.append(flags[marked], 0)[np.cumsum(marked)])


def test_fraction_of_falls_short_by_at_most_8():
    rng = np.random.default_rng(0)
    parts = np.append(
        np.uint64([0, 1, 2**62 - 1]), rng.integers(2**62, size=100, dtype="u8")
    )
    wholes = np.append(
        np.uint64([2**63, 2**63 + 2**32 - 1, 2**64 - 1]),
        rng.integers(2**63, 2**64, size=100, dtype="u8"),
    )
    ours = np.asarray(jax.jit(fraction_of)(parts[:, None], wholes[None, :])).astype(object)
    short = (parts.astype(object)[:, None] << 64) // wholes.astype(object) - ours
    assert 0 <= short.min() <= short.max() <= 8


def test_coarse_total_rounds_each_term_down():
    weights = np.append(
        np.float32([0, 1, 2.0**-31]), np.exp(np.linspace(-87, 0, 997, dtype="f4"))
    )
    assert jax.jit(coarse_total)(weights) == sum(int(float(w) * 2**31) for w in weights)


def test_every_way_to_a_uniform_gives_the_same_one(branch):
    @jax.jit
    def draw(seed, index):
        return (
            uniform_below(seed, TOTAL, index),
            uniform_at(seed, TOTAL, index, 40),
            uniform_points(seed, TOTAL, 40, 8)[index - 8],
        )

    direct, *others = draw(SEED, np.random.default_rng(0).integers(8, 40, 50, np.int32))
    for other in others:
        assert_array_equal(other, direct)


def test_leading_and_trailing_bits_of_neighbouring_uniforms_are_independent():
    @jax.jit
    @jax.vmap
    def draw(word):
        return uniform_below(
            seed_from(jax.random.key(word)), np.uint64(2**64 - 1), jnp.arange(2)
        )

    points = np.asarray(draw(np.arange(2**16, dtype=np.uint32)))
    digits = ((points >> 62) * 4 + (points >> 30 & 3)).astype(int)
    cells = np.bincount(digits[:, 0] * 16 + digits[:, 1], minlength=256)
    assert_frequencies(cells, np.full(256, 1 / 256))


@pytest.mark.long
@pytest.mark.optimised
def test_xla_compiles_each_scalar_loop_as_one_function():
    def every_loop(sums, points, flags):
        counts = prefix_sum(histogram(search(sums, points), len(sums)))
        return counts, search_sorted(sums, points), at_next(flags, flags)

    words, flags = (jax.ShapeDtypeStruct((10**5,), dtype) for dtype in (np.uint64, bool))
    text = jax.jit(every_loop).lower(words, words, flags).compile().as_text()
    helpers, entry = text.split("\nENTRY ")
    # A loop left in the entry computation calls a kernel for every step of every trip.
    assert " while(" in helpers
    loops = [line for line in entry.splitlines() if " while(" in line]
    # Those of `stored`, whose state is a flag and an array, make no trip.
    assert all(re.search(r"= \(pred\[\], \S+\) while", line) for line in loops)

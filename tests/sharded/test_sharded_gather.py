"""`sharded.gather` against NumPy's indexing, with its memory and its traffic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.meshes import N, gather, line, mapped, split

RNG = np.random.default_rng(0)
SLOTS = np.arange(N, dtype=np.int32)
# Small whole numbers, so that sums are exact in any order.
X = RNG.integers(-999, 999, (N, 3)).astype(np.float32)
RANDOM = RNG.integers(0, N, N, np.int32)
ANCESTORS = {
    "identity": SLOTS,
    "random": RANDOM,
    "sorted": np.sort(RANDOM),
    "reversed": SLOTS[::-1],
    "rotated": np.roll(SLOTS, 1),
    "first alone": 0 * SLOTS,
    "last alone": 0 * SLOTS + N - 1,
    "one device": 300 + SLOTS // 8,
    "one far slot": np.where(SLOTS == 80, 449, SLOTS),
}


def summed_over_copies(values, ancestors):
    sums = np.zeros_like(X)
    np.add.at(sums, ancestors, values)
    return sums


@pytest.mark.parametrize("devices", [1, 2, 3, 8])
@pytest.mark.long
def test_copies_and_their_gradients(devices):
    @jax.jit
    def there_and_back(x, ancestors):
        copies, pull_back = jax.vjp(lambda x: gather(devices)(x, ancestors), x)
        return copies, *pull_back(x[::-1])

    for label, ancestors in ANCESTORS.items():
        copies, gradient = there_and_back(X, ancestors)
        assert_array_equal(copies, X[ancestors], label)
        assert_array_equal(gradient, summed_over_copies(X[::-1], ancestors), label)


@pytest.mark.long
def test_any_pytree_moves_bit_for_bit():
    keys = jax.random.split(jax.random.key(0), N)
    special = np.resize(np.float32([np.nan, np.inf, -0.0, 1, -np.inf]), N)
    tree = {"keys": keys, "rest": (special, X > 0, X[:, :0], None)}
    moved = gather(3)(tree, RANDOM)
    assert_array_equal(
        jax.random.key_data(moved["keys"]), jax.random.key_data(keys)[RANDOM]
    )
    for new, old in zip(*map(jax.tree.leaves, (moved["rest"], tree["rest"])), strict=True):
        assert (new.dtype, new.shape) == (old.dtype, old.shape)
        assert np.asarray(new).tobytes() == old[RANDOM].tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 2 * N])
def test_the_number_of_particles_may_change(count):
    ancestors = np.resize(RANDOM, count)
    copies, pull_back = jax.vjp(lambda x: gather(3)(x, ancestors), X)
    assert_array_equal(copies, X[ancestors])
    assert_array_equal(*pull_back(copies), summed_over_copies(X[ancestors], ancestors))


@pytest.mark.slow
def test_forward_mode_second_derivatives_and_vmap():
    def loss(x, ancestors):
        moved = gather(3)({"x": x, "constant": jnp.ones(N), "slot": SLOTS}, ancestors)
        return jnp.sum(moved["x"] ** 2 * moved["constant"][:, None]) / 2

    def curvature(ancestors):
        return jax.jvp(lambda x: jax.grad(loss)(x, ancestors), (X,), (X[::-1],))[1]

    batch = np.stack([SLOTS, RANDOM])
    for got, ancestors in zip(jax.jit(jax.vmap(curvature))(batch), batch, strict=True):
        assert_array_equal(got, np.bincount(ancestors, minlength=N)[:, None] * X[::-1])


def test_ancestors_out_of_range_are_clipped_and_reported_as_on_one_device():
    ancestors = np.where(SLOTS == 401, N, np.where(SLOTS == 555, -1, RANDOM))
    error, copies = jax.jit(checkify.checkify(gather(3)))(X, ancestors)
    assert_array_equal(copies, X[ancestors.clip(0, N - 1)])
    with pytest.raises(ValueError) as plain:
        jr.gather(X, ancestors)
    assert str(plain.value) in error.get()


@pytest.mark.parametrize(
    ("particles", "ancestors", "error", "message"),
    [
        (X, X[:, 0], TypeError, "ancestors must hold integers"),
        ((X, X[:300]), SLOTS, ValueError, "same leading axis"),
    ],
)
def test_bad_arguments_are_named(particles, ancestors, error, message):
    with pytest.raises(error, match=message):
        gather(3)(particles, ancestors)


@pytest.mark.parametrize(
    ("devices", "width"),
    [(8, 1), *(pytest.param(*row, marks=pytest.mark.slow) for row in [(2, 1), (3, 16)])],
)
@pytest.mark.optimised
def test_scratch_stays_under_four_shards(devices, width):
    # The program is the same for all ancestors, so this covers the worst.
    size = 20_001
    arrays = (
        np.zeros((devices * size, width), np.float32),
        np.zeros(devices * size, np.int32),
    )
    compiled = gather(devices).lower(*split(arrays, line(devices))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * (4 * size * width)


def test_traffic_follows_what_moves(monkeypatch):
    sent, ppermute = [], jax.lax.ppermute

    def counted(block, *args):
        jax.debug.callback(lambda block: sent.append(len(block)), block)
        return ppermute(block, *args)

    monkeypatch.setattr(jax.lax, "ppermute", counted)
    # No other test has this size, so no cached trace lacks the counter or inherits it.
    size = 1024
    slots, copy = np.arange(8 * size), jax.jit(mapped(jr.sharded.gather, line(8)))

    def shards_sent(ancestors):
        sent.clear()
        assert_array_equal(copy(slots, ancestors), ancestors)
        jax.effects_barrier()
        return sum(sent) / 8 / size

    assert shards_sent(slots) == 0
    assert shards_sent(np.maximum(slots - 5, 0)) == 1 / 32
    assert shards_sent(0 * slots) == 7 / 32
    assert shards_sent(np.roll(slots, size)) == 1
    assert shards_sent(RNG.permutation(slots)) == 7

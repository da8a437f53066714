"""Random bits addressed by (index, step), and what is drawn from them in a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._numerics.elementary import log
from jaxresample._numerics.fixed_point import multiply_high
from jaxresample._xla.fusion import stored, stored_pair

Seed = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(seed: Seed, first: Array | int, second: Array | int) -> Seed:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    counter = (jnp.asarray(word).astype(jnp.uint32) for word in (first, second))
    return _threefry(*seed, *counter)


# Unrolled, it fuses into its consumer: 10 times faster than jax.random per chain.
# It is traced several times faster as lax operations than as operators.
@jax.jit
def _threefry(low: Array, high: Array, x: Array, y: Array) -> Seed:
    keys = low, high, low ^ high ^ 0x1BD11BDA
    x, y = jnp.broadcast_arrays(x + low, y + high)
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = lax.add(x, y)
            left = lax.shift_left(y, np.uint32(rotation))
            right = lax.shift_right_logical(y, np.uint32(32 - rotation))
            y = lax.bitwise_xor(lax.bitwise_or(left, right), x)
        x = x + keys[group % 3]
        y = y + (keys[(group + 1) % 3] + group)
    return x, y


def seed_from(key: Array, stream: int = 0) -> Seed:
    """Hashes a typed key of any implementation. Different streams are independent."""
    words = jax.random.key_data(key).ravel()
    words = jnp.pad(words, (0, len(words) % 2))
    # The constant keeps our bits apart from those of jax.random.split(key).
    seed = threefry((words[0], words[1]), 0x6A617872, stream)
    for at in range(2, len(words), 2):
        seed = threefry(seed, words[at], words[at + 1])
    return seed


def unhashed_seed(key: Array) -> Seed:
    """A seed independent of every `seed_from` the key, that needs no code to hash it."""
    words = jax.random.key_data(key).ravel()
    if len(words) != 2:
        return seed_from(key, 0x63686169)
    # Threefry's streams are independent for any two keys, however alike.
    return words[0] ^ np.uint32(0x9E3779B9), words[1] ^ np.uint32(0x6A09E667)


def random_bits(seed: Seed, index: Array | int = 0, step: Array | int = 0) -> Array:
    """A uniform uint64, read as a number in [0, 1), for each (index, step)."""
    words = threefry(seed, index, step)
    return _join(*(stored_pair(*words) if jnp.ndim(index) else words))


def fused_bits(seed: Seed, index: Array | int, step: Array | int) -> Array:
    """`random_bits` left to fuse with their consumer, which must hold no gather."""
    return _join(*threefry(seed, index, step))


def uniform_index(bits: Array, size: int) -> tuple[Array, Array]:
    """An index below ``size``, and the unused bits as a further uniform.

    Every joint probability of the two is right to within 2**-64.
    """
    return multiply_high(bits, jnp.uint64(size)).astype(jnp.int32), bits * size


def log_uniform(bits: Array) -> Array:
    """The log of a uniform in (0, 1], in float32. It is above -44, so never -inf."""
    high = (bits >> 33).astype(jnp.int32).astype(jnp.float32)
    low = ((bits >> 2).astype(jnp.int32) & 0x7FFFFFFF).astype(jnp.float32)
    return log(high * 2.0**-31 + (low + 0.5) * 2.0**-62)


def log_uniforms_for_steps(seed: Seed, index: Array, steps: Array) -> Array:
    """A `log_uniform` for each of a loop's steps (first axis) and each index."""
    bits = fused_bits(_in_loop(seed, steps), index[None], steps[:, None])
    return stored(log_uniform(bits))


def indices_for_steps(seed: Seed, index: int, steps: Array, size: int) -> Array:
    """One `uniform_index` below ``size`` for each of a loop's steps."""
    return stored(uniform_index(fused_bits(_in_loop(seed, steps), index, steps), size)[0])


def proposals_for_steps(
    seed: Seed, index: Array, steps: Array, size: int
) -> tuple[Array, Array]:
    """A `uniform_index` below ``size`` and a `log_uniform`, for each step and index."""
    bits = fused_bits(_in_loop(seed, steps), index[None], steps[:, None])
    return _proposals(bits, size)


def proposals_from(seed: Seed, start: Array, count: int, size: int) -> tuple[Array, Array]:
    """``count`` such pairs, from the int64 ``start`` on in one endless sequence."""
    at = start + lax.iota(jnp.int64, count)
    return _proposals(fused_bits(_in_loop(seed, start), at, at >> 32), size)


def _proposals(bits: Array, size: int) -> tuple[Array, Array]:
    proposal, rest = uniform_index(bits, size)
    return stored_pair(proposal, log_uniform(rest))


def _in_loop(seed: Seed, step: Array) -> Seed:
    """The same seed, tied to a loop's step: the CPU would hoist it as eight kernels."""
    return lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier((seed, step))[0], default=lambda: seed
    )


def _join(high: Array, low: Array) -> Array:
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)

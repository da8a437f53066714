"""JAX keys that carry a quasi-random point, and hand it out as their first random bits.

A key is two Threefry words and the `DIMENSION` coordinates of its point. Taken alone it is
an ordinary stream of independent uniform bits, if it is drawn from or split only once.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jaxresample._checks.inputs import as_key, as_size
from jaxresample._random.bits import Seed, seed_from, threefry
from jaxresample._random.sobol import DIMENSION, scrambled_points
from jaxresample._types import Key
from jaxresample._xla.control import indices
from jaxresample._xla.fusion import stored


def quasi_keys(key: Key, num_keys: int) -> Array:
    """Keys whose draws, taken together, cover their distribution more evenly than chance.

    Use it in place of ``jax.random.split(key, num_keys)``, and ``vmap`` a simulator over
    the result. Each key alone is as random as any other, so a mean over them is unbiased,
    and usually far less noisy. The keys are not independent: to measure that mean's error,
    repeat it with another ``key``.

    Key i holds point i of a scrambled Sobol sequence, whose 16 coordinates are its first
    16 draws. ``jax.random.split`` deals them out among the new keys. Further draws, and
    keys from ``jax.random.fold_in``, are ordinary ones. Draw from a key or split it, and
    only once, as two uses would share coordinates.

    Some samplers need an ordinary key. JAX refuses these for ``poisson``, and takes them
    one at a time for ``gamma`` and the samplers built on it. ``binomial`` and
    ``multinomial`` split their key twice, so the entries of an array would be dependent.
    Give those ``jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"))``.

    Args:
        key: A PRNG key, which picks the scramble.
        num_keys: How many keys. A power of two is best.

    Returns:
        An array of ``num_keys`` typed keys.

    Example:
        >>> keys = jaxresample.quasi_keys(jax.random.key(0), 4)
        >>> quarters = 4 * jax.vmap(jax.random.uniform)(keys)
        >>> jnp.sort(quarters.astype(int))
        Array([0, 1, 2, 3], dtype=int32)

    Reference:
        Owen (1995), Randomly permuted (t, m, s)-nets and (t, s)-sequences.
    """
    return _quasi_keys(as_key(key), as_size(num_keys, "num_keys"))


@jax.jit(static_argnums=1)
def _quasi_keys(key: Key, num_keys: int) -> Array:
    return quasi_keys_for(seed_from(key), indices(num_keys))


def quasi_keys_for(seed: Seed, index: Array) -> Array:
    """The key that holds the point of each index."""
    words = _joined(threefry(seed, index, 0), scrambled_points(seed, index))
    return jax.random.wrap_key_data(words, impl=QUASI)


def _joined(seed: Seed, coordinates: Array) -> Array:
    return jnp.concatenate([seed[0][..., None], seed[1][..., None], coordinates], -1)


def _children(words: Array, labels: Array, dealt: Array) -> Array:
    """A key for each label, with the coordinates dealt to it and then fresh ones."""
    seed, count = (words[0], words[1]), dealt.shape[1]
    places = lax.broadcasted_iota(jnp.uint32, (len(labels), DIMENSION - count), 1)
    fresh = threefry(seed, places + 1, labels[:, None])[0]
    return _joined(threefry(seed, 0, labels), jnp.concatenate([dealt, fresh], 1))


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    """Of n children, child j gets coordinates j, j + n, and so on."""
    count = math.prod(shape)
    rounds = -(-DIMENSION // max(count, 1))
    dealt = _first_words(words, rounds * count).reshape(rounds, count).T
    children = _children(words, lax.iota(jnp.uint32, count), dealt)
    return children.reshape(*shape, len(words))


def _fold_in(words: Array, data: Array | int) -> Array:
    return _children(words, jnp.reshape(data, 1), jnp.zeros((1, 0), jnp.uint32))[0]


def _first_words(words: Array, count: int) -> Array:
    """The coordinates, and after them Threefry's words."""
    if count <= DIMENSION:
        return words[2 : 2 + count]
    return jnp.concatenate([words[2:], _threefry_words(words, count - DIMENSION, 0)])


def _threefry_words(words: Array, count: int, stream: int) -> Array:
    # `_children` takes the first counters up to DIMENSION.
    counters = DIMENSION + 1 + stream, lax.iota(jnp.uint32, count)
    return threefry((words[0], words[1]), *counters)[0]


def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    bits = _first_words(words, math.prod(shape))
    if width == 64:
        low = _threefry_words(words, len(bits), 1)
        bits = (bits.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    else:
        bits = (bits >> (32 - width)).astype(f"uint{width}")
    return stored(bits.reshape(shape))


def _seed(seed: Array) -> Array:
    return _fold_in(jax.random.key_data(jax.random.key(seed, impl="threefry2x32")), 0)


QUASI = define_prng_impl(
    key_shape=(2 + DIMENSION,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jaxresample_quasi",
    tag="quasi",
)

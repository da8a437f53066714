"""Scrambled Sobol points, addressed by their index.

Reference:
    Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional
    projections; Burley (2020), Practical hash-based Owen scrambling.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._random.bits import Seed, threefry

# For each dimension after the first: a primitive polynomial, whose coefficients are the
# bits of the number, and Joe and Kuo's first direction numbers.
_RECURRENCES = {
    3: (1,),
    7: (1, 3),
    11: (1, 3, 1),
    13: (1, 1, 1),
    19: (1, 1, 3, 3),
    25: (1, 3, 5, 13),
    37: (1, 1, 5, 5, 17),
    41: (1, 1, 5, 5, 5),
    47: (1, 1, 7, 11, 19),
    55: (1, 1, 5, 1, 1),
    59: (1, 1, 1, 3, 11),
    61: (1, 3, 5, 5, 31),
    67: (1, 3, 3, 9, 7, 49),
    91: (1, 1, 1, 15, 21, 21),
    97: (1, 3, 1, 13, 27, 49),
}
DIMENSION = 1 + len(_RECURRENCES)
_INDEX_BITS = 31


@jax.jit
def scrambled_points(seed: Seed, index: Array) -> Array:
    """The point for each index, with a last axis of `DIMENSION` fractions as uint32.

    Whatever the index, its coordinates are independent and uniform over the seeds.
    """
    # Owen's scramble flips each digit by a hash of the digits before it. With the digits
    # reversed, the carries of sums and products do that.
    shape = (*index.shape, DIMENSION)

    def per_point(values: Array | np.ndarray) -> Array:
        return jnp.broadcast_to(values, shape)

    index = jnp.broadcast_to(index.astype(jnp.uint32)[..., None], shape)
    x = jnp.zeros_like(index)
    for bit, direction in enumerate(_reversed_directions()):
        is_set = lax.bitwise_and(index, np.uint32(1 << bit)) != 0
        x = lax.select(is_set, lax.bitwise_xor(x, per_point(direction)), x)
    offset, factor = threefry(seed, lax.iota(jnp.uint32, DIMENSION), 1)
    x = (x + per_point(offset)) * per_point(factor | 1)
    for even in 0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6:
        x ^= x * np.uint32(even)
    return _reverse_bits(x)


def _reversed_directions() -> np.ndarray:
    """The digits that each bit of the index (first axis) flips in each coordinate."""
    columns = [[1] * _INDEX_BITS]
    for polynomial, first in _RECURRENCES.items():
        m, degree = list(first), len(first)
        while len(m) < _INDEX_BITS:
            new = m[-degree]
            for lag in range(1, degree + 1):
                new ^= (polynomial >> (degree - lag) & 1) * m[-lag] << lag
            m.append(new)
        columns.append(m)
    digits = [[f"{x:0{k + 1}b}" for k, x in enumerate(m)] for m in columns]
    return np.array([[int(x[::-1], 2) for x in m] for m in digits], np.uint32).T


def _reverse_bits(x: Array) -> Array:
    for width in 1, 2, 4, 8, 16:
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        x = (x & mask) << width | (x >> width) & mask
    return x

"""What the Metropolis and rejection families share."""

import jax.numpy as jnp
from jax import Array

from jaxresample._numerics.fixed_point import cumulative_weights
from jaxresample._random.bits import random_bits, seed_from, uniform_index
from jaxresample._schemes.multinomial import independent_draws
from jaxresample._xla.control import indices, padded

# Independent streams of one key.
START, FIRST, STEPS, OFFSETS, EXACT = range(5)


def starting_points(key: Array, num_particles: int, num_samples: int) -> Array:
    """Where each chain starts, for the padded number of chains.

    Whole rounds of N chains start at one particle each, and the rest at uniform
    ones: starting those in order too would favour the first particles.
    """
    slots = indices(padded(num_samples))
    if num_samples == num_particles:
        return jnp.minimum(slots, num_particles - 1)
    bits = random_bits(seed_from(key, START), slots)
    in_order = slots < num_samples // num_particles * num_particles
    return jnp.where(in_order, slots % num_particles, uniform_index(bits, num_particles)[0])


def exact_draws(
    key: Array, log_weights: Array, size: int, needed: Array | None = None
) -> Array:
    """Independent draws from the law that the chains converge to."""
    cumulative = cumulative_weights(log_weights)
    return independent_draws(seed_from(key, EXACT), cumulative, size, needed)

"""The paper's weights, and what is known about them in closed form (section 3.1)."""

import math

import numpy as np

import jaxresample

LOG_MAX_WEIGHT = -0.5 * math.log(2 * math.pi)
EPSILON = 0.01


def log_weights(num_particles: int, y: float, weight_set: int) -> np.ndarray:
    """The log-density of ``y`` under N(x, 1) for standard normal x, as float32."""
    rng = np.random.default_rng([num_particles, int(np.float64(y).view("u8")), weight_set])
    x = rng.standard_normal(num_particles)
    return (LOG_MAX_WEIGHT - 0.5 * (x - y) ** 2).astype(np.float32)


def beta(y: float) -> float:
    """The expected weight over the largest possible one."""
    return math.exp(-(y**2) / 4) / math.sqrt(2)


def chain_length(y: float, divisor: int = 1) -> int:
    """B* / C, rounded up."""
    return math.ceil(int(jaxresample.metropolis_steps(beta(y), EPSILON)) / divisor)


def log_cap(y: float) -> float:
    """A cap for partial rejection: the geometric mean of E(w) and the largest weight."""
    return LOG_MAX_WEIGHT + 0.5 * math.log(beta(y))


def multinomial_mse(expected: np.ndarray) -> float:
    """MSE / N of independent draws, from the expected counts: 1 - sum(W^2)."""
    return float(1 - np.sum((expected / len(expected)) ** 2))


def rounding_mse(expected: np.ndarray) -> float:
    """MSE / N when each count is its expectation's floor or ceiling: mean(f (1 - f))."""
    f = expected - np.floor(expected)
    return float(np.mean(f * (1 - f)))

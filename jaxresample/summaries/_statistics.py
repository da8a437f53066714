"""The weighted mean and quantiles of one population."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_numbers, is_given
from jaxresample._checks.require import require
from jaxresample._smc.trackers import SummaryFunction
from jaxresample._types import Particles, PyTree
from jaxresample._xla.derivatives import detached
from jaxresample.summaries._averages import average
from jaxresample.summaries._selection import weighted_quantiles
from jaxresample.summaries._values import Statistic, as_population, values_of


def mean(function: Statistic | None = None) -> SummaryFunction:
    """The weighted mean of the particles, or of a function of them.

    A particle whose weight is zero, or underflows, takes no part. Log-weights that define
    no distribution are refused in a plain call, and give NaN under ``jit``.

    Args:
        function: Maps one particle to a pytree of numbers; by default, to itself. The mean
            of a flag is its probability.

    Returns:
        A function of the particles and their log-weights. It gives a pytree of floats.

    Example:
        >>> square = jaxresample.summaries.mean(lambda x: x**2)
        >>> print(f"{square(jnp.array([1, 3]), jnp.log(jnp.array([0.75, 0.25]))):.3f}")
        3.000
    """
    is_given(function, "function", "particle")

    def weighted_mean(particles: Particles, log_weights: Array) -> PyTree:
        particles, weights = as_population(particles, log_weights)
        matrices, unpack = values_of(function, particles, weights)
        return unpack([average(matrix, weights) for matrix in matrices])

    return weighted_mean


def quantiles(levels: ArrayLike, function: Statistic | None = None) -> SummaryFunction:
    """The least value at which the weight so far reaches each level.

    This is NumPy's ``method="inverted_cdf"``. Each quantile is the value of a live
    particle, so integers stay whole. Quantiles are constants to ``jax.grad``. The
    log-weights are read as by `mean`. Where that gives NaN for them, integers get the least
    value of their dtype.

    Args:
        levels: A number or a vector of numbers, from 0 to 1.
        function: As for `mean`. Each entry of an array gets its own quantiles.

    Returns:
        A function of the particles and their log-weights. It gives a pytree with a vector
        of levels on each leaf's first axis.

    Example:
        >>> band = jaxresample.summaries.quantiles([0.05, 0.5, 0.95])
        >>> print(band(jnp.arange(1, 101), jnp.zeros(100)))
        [ 5 50 95]
    """
    is_given(function, "function", "particle")
    shares = as_numbers(levels, "levels")
    if shares.ndim > 1:
        raise ValueError(f"levels must be a number or a vector, got shape {shares.shape}.")
    require(
        lambda: (shares >= 0) & (shares <= 1),
        "levels[{index}] must be between 0 and 1. Divide a percentage by 100.",
    )

    def at_levels(particles: Particles, log_weights: Array) -> PyTree:
        particles, weights = detached(as_population(particles, log_weights))
        matrices, unpack = values_of(function, particles, weights)
        if any(map(jnp.iscomplexobj, matrices)):
            raise TypeError(
                "Complex values have no quantiles. Pass a function such as abs."
            )
        wanted = jnp.asarray(shares, weights.dtype).ravel()
        found = [weighted_quantiles(matrix, weights, wanted) for matrix in matrices]
        return unpack(found if shares.ndim else [rows[0] for rows in found])

    return at_levels

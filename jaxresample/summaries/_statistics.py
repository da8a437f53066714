"""The weighted mean and quantiles of one population."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import as_log_weights, as_numbers, is_given
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import any_nan, normalised, shifted
from jaxresample._smc.pieces.trackers import SummaryFunction
from jaxresample._types import Particle, Particles, PyTree
from jaxresample._xla.derivatives import detached


class Statistic(Protocol):
    def __call__(self, particle: Particle, /) -> PyTree:
        """A pytree of numbers."""


def mean(function: Statistic | None = None) -> SummaryFunction:
    """The weighted mean of the particles, or of a function of them.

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
        log_weights = as_log_weights(log_weights)[0]
        weights = jnp.exp(normalised(log_weights))
        values = values_of(function, particles, log_weights)
        return jax.tree.map(lambda leaf: average(leaf, weights), values)

    return weighted_mean


def quantiles(levels: ArrayLike, function: Statistic | None = None) -> SummaryFunction:
    """The least value at which the weight so far reaches each level.

    This is NumPy's ``method="inverted_cdf"``. Each quantile is the value of a live
    particle, so integers stay whole. Quantiles are constants to ``jax.grad``.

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

    def weighted_quantiles(particles: Particles, log_weights: Array) -> PyTree:
        particles, log_weights = detached((particles, as_log_weights(log_weights)[0]))
        values = detached(values_of(function, particles, log_weights))
        wanted = jnp.asarray(shares, log_weights.dtype)
        return jax.tree.map(lambda leaf: _quantiles(leaf, log_weights, wanted), values)

    return weighted_quantiles


def values_of(
    function: Statistic | None, particles: Particles, log_weights: Array
) -> Particles:
    """The function of each particle. A dead one gets the value of a live one."""
    living = replace_dead(jax.tree.map(jnp.asarray, particles), log_weights)
    values = living if function is None else jax.vmap(function)(living)
    for path, leaf in jax.tree.leaves_with_path(values):
        if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
            raise TypeError(
                f"Only numbers can be summarised, but value{jax.tree_util.keystr(path)} is "
                f"{leaf.dtype}. Pass a function that picks the numbers out of a particle."
            )
    return values


def as_floats(values: Array, weights: Array) -> Array:
    """The values in a real or complex dtype that is as precise as the weights'."""
    with jax.numpy_dtype_promotion("standard"):
        return values.astype(jnp.result_type(values, weights))


def average(values: Array, weights: Array) -> Array:
    """The mean along the first axis, by weights that sum to 1."""
    values = as_floats(values, weights)
    # By default a GPU or a TPU would round the factors to fewer bits.
    return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")


@jax.jit
def _quantiles(values: Array, log_weights: Array, levels: Array) -> Array:
    if jnp.iscomplexobj(values):
        raise TypeError("Complex values have no quantiles. Pass a function such as abs.")
    # With the largest weight at 1, equal weights add up exactly.
    weights = jnp.exp(shifted(log_weights))

    def of_column(column: Array) -> Array:
        ordered, its_weights = lax.sort((column, weights), num_keys=1, is_stable=False)
        so_far = jnp.cumsum(its_weights)
        # A level such as 0.1 may have been rounded up, past the particle that reaches it.
        wanted = levels * so_far[-1] * (1 - 2 * jnp.finfo(weights.dtype).eps)
        places = jnp.searchsorted(so_far, wanted, method="compare_all")
        found = ordered[jnp.where(levels < 1, places, len(column) - 1)]
        if not jnp.issubdtype(column.dtype, jnp.floating):
            return found
        return found + any_nan(column) + any_nan(log_weights).astype(column.dtype)

    columns = values.reshape(len(values), -1)
    return jax.vmap(of_column, 1, -1)(columns).reshape(levels.shape + values.shape[1:])

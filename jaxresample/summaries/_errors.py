"""The Monte Carlo error of a mean and of the log-likelihood, from the run's own ancestry.

W are the normalised weights after a row, and U those before its weighting. Q(W) is the
sum over families of the square of the family's weight.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import reweigh
from jaxresample._checks.inputs import is_given
from jaxresample._numerics.log_weights import normalised
from jaxresample._smc.pieces.trackers import Generation, Tracker
from jaxresample._types import Particles, PyTree
from jaxresample._xla.derivatives import detached
from jaxresample._xla.indexing import take
from jaxresample._xla.records import record
from jaxresample.summaries._families import (
    ONE_FAMILY,
    Estimate,
    Families,
    advance,
    family_totals,
    first_families,
)
from jaxresample.summaries._statistics import Statistic, as_floats, average, values_of


def standard_error(function: Statistic | None = None) -> Tracker:
    """The standard deviation that `mean` would show over many runs, estimated from one.

    It is ``inf`` where one particle has nearly all the weight, and a constant to
    ``jax.grad``. It is too small for a part of the state that never forgets its past, such
    as a fixed parameter, once few of the first particles have descendants.

    Args:
        function: As for `mean`.

    Returns:
        A `Tracker`, whose value has the structure and shapes of the mean's.

    Example:
        >>> still = jaxresample.Model(jax.random.normal, lambda _, x, y: x, lambda *_: 0.0)
        >>> error = jaxresample.summaries.standard_error()
        >>> result = jaxresample.particle_filter(key, still, [0], 10_000, summary=error)
        >>> print(f"{result.summaries[0]:.3f}")
        0.010

    Reference:
        Chan and Lai (2013), A general theory of particle filters in hidden Markov models
        and some applications. Olsson and Douc (2019), Numerically stable online estimation
        of variance in particle filters.
    """
    is_given(function, "function", "particle")

    def update(families: Families, generation: Generation) -> tuple[Families, PyTree]:
        particles, log_weights = detached((generation.particles, generation.log_weights))
        weights = jnp.exp(log_weights)

        def weighted_deviations(leaf: Array) -> Array:
            leaf = as_floats(leaf, weights)
            return _scaled(leaf - average(leaf, weights), weights)

        values = detached(values_of(function, particles, log_weights))
        deviations = jax.tree.map(weighted_deviations, values)

        # This is the jackknife: a family's shift is how far the mean moves without it.
        def estimator(_: Array, founders: Array) -> Estimate:
            shares = family_totals(weights, founders)
            factors = 1 / jnp.maximum(1 - shares, (1 - ONE_FAMILY) / 2)

            def variance(leaf: Array) -> Array:
                shifts = _scaled(family_totals(leaf, founders), factors)
                return jnp.sum(abs(shifts) ** 2, 0)

            return Estimate(jax.tree.map(variance, deviations), jnp.sum(shares**2))

        new, (variances, concentration) = advance(families, generation, estimator)
        unknown = (concentration > ONE_FAMILY) | _has_failed(generation)
        return new, jax.tree.map(lambda v: jnp.where(unknown, jnp.inf, v**0.5), variances)

    return Tracker(lambda _, log_weights: first_families(len(log_weights)), update)


@record
class LikelihoodVariance:
    """What `log_likelihood_error` remembers."""

    families: Families
    log_weights: Array  # of the last row
    total: Array
    if_independent: Array  # the total if each row had drawn its particles independently


def log_likelihood_error() -> Tracker:
    """The standard deviation of the log-likelihood so far, estimated from one run.

    Each row adds ``log(1 - Q(U)) - log(1 - Q(W))`` to the variance. Q is the chance that
    two particles share an ancestor some resamplings back, when they are drawn by the
    weights before the row's weighting (U) or after it (W). Its accuracy is
    measured, not proved. It is ``inf`` from a row on that fails or leaves one particle with
    all the weight, and a constant to ``jax.grad``.

    Returns:
        A `Tracker`, whose value is a scalar.

    Example:
        >>> model = jaxresample.Model(
        ...     init=lambda key: jax.random.normal(key),
        ...     propagate=lambda key, x, y: x + jax.random.normal(key),
        ...     log_weight=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x),
        ... )
        >>> error, ys = jaxresample.summaries.log_likelihood_error(), jnp.ones(20)
        >>> result = jaxresample.particle_filter(key, model, ys, 10_000, summary=error)
        >>> print(f"{result.summaries[-1]:.2f}")
        0.03

    Reference:
        Lee and Whiteley (2018), Variance estimation in the particle filter. Their formula
        has the loss of families that multinomial resampling would cause on average. This
        one has the loss that happened, so that it serves other schemes too.
    """

    def init(particles: Particles, log_weights: Array) -> LikelihoodVariance:
        zero = jnp.zeros((), log_weights.dtype)
        families = first_families(len(log_weights))
        return LikelihoodVariance(families, detached(log_weights), zero, zero)

    def update(
        old: LikelihoodVariance, generation: Generation
    ) -> tuple[LikelihoodVariance, Array]:
        log_u, log_w = detached((generation.previous_log_weights, generation.log_weights))
        # With a lookahead the row is weighed in two stages: by the guesses before
        # resampling, and by the rest of the likelihood after it.
        tilted = None
        if generation.guesses is not None:
            guesses = jnp.where(generation.resampled, generation.guesses, 0)
            tilted = jnp.exp(normalised(reweigh(old.log_weights, guesses)))
            log_u = normalised(reweigh(log_u, take(guesses, generation.ancestors)))
        u, w = jnp.exp(log_u), jnp.exp(log_w)

        def estimator(before: Array, after: Array) -> Estimate:
            variance, concentration = _weighing(u, w, after)
            if tilted is None:
                return Estimate(variance, concentration)
            more, first_concentration = _weighing(jnp.exp(old.log_weights), tilted, before)
            return Estimate(
                variance + more, jnp.maximum(concentration, first_concentration)
            )

        families, (variance, _) = advance(old.families, generation, estimator)
        variance = jnp.where(_has_failed(generation), jnp.inf, variance)
        total = old.total + jnp.where(generation.observed, variance, 0)
        if_independent = old.if_independent + jnp.sum((w - u) ** 2)
        # A row's term can be negative. If the data say little, so can the total.
        error = jnp.sqrt(jnp.where(total > 0, total, if_independent))
        return LikelihoodVariance(families, log_w, total, if_independent), error

    return Tracker(init, update)


def _weighing(u: Array, w: Array, founders: Array) -> Estimate:
    """What a change of weights from U to W adds to the variance of the log-likelihood."""
    before, after = family_totals(u, founders), family_totals(w, founders)
    q_before, q_after = jnp.sum(before**2), jnp.sum(after**2)
    variance = jnp.log1p(-q_before) - jnp.log1p(-q_after)
    variance = jnp.where(jnp.isfinite(variance), variance, jnp.inf)
    return Estimate(variance, jnp.maximum(q_before, q_after))


def _has_failed(generation: Generation) -> Array:
    return ~jnp.isfinite(generation.increment)


def _scaled(values: Array, factors: Array) -> Array:
    """Each particle's values times its factor."""
    return values * jnp.expand_dims(factors, range(1, values.ndim)).astype(values.dtype)

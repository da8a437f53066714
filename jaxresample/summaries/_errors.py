"""The Monte Carlo error of a mean and of the log-likelihood, from the run's own ancestry.

W are the normalised weights after a row, and U those before its weighting. Q(W) is the
sum over families of the square of the family's weight.

An error is inherited as far as it exceeds that of independent particles with the same
weights. The constants here were chosen by experiment: docs/error-bars.md has the models.
"""

import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import reweigh
from jaxresample._checks.inputs import is_given
from jaxresample._numerics.log_weights import normalised
from jaxresample._smc.trackers import Generation, Tracker
from jaxresample._types import Particles, PyTree
from jaxresample._xla.derivatives import detached
from jaxresample._xla.fusion import stored
from jaxresample._xla.indexing import take
from jaxresample._xla.records import record
from jaxresample.summaries._averages import as_floats, centred, times
from jaxresample.summaries._families import (
    ONE_FAMILY,
    Estimate,
    Families,
    advance,
    family_totals,
    first_families,
)
from jaxresample.summaries._values import Statistic, values_of

# A row with a lower ESS says nothing of how far off it is.
_LEAST_ESS = 2.5
# A state that forgot nothing would gain about one independent variance in each row. Where
# a mean has gained over a seventh of that, the founders are too recent.
_ROWS_PER_VARIANCE = 7
# Student's t for 1 / Q families is wider than the normal: at 95%, by 1 + 2.5 Q in variance.
_STUDENT = 2.5
# A variance of the log-likelihood below this is mostly the estimator's own noise.
_NEGLIGIBLE = 1e-3


def standard_error(function: Statistic | None = None) -> Tracker:
    """The standard deviation that `mean` would show over many runs, estimated from one.

    It is widened where few families of particles are left to estimate it from, so that two
    errors cover the truth about 95 times in 100. It is ``inf`` in a row that fails or has
    an ESS below 2.5, and a constant to ``jax.grad``. It is too small for a part of the
    state that never forgets its past, such as a fixed parameter, once few of the first
    particles have descendants.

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
        matrices, unpack = values_of(function, particles, weights)
        parts = [centred(_less_offset(x, weights), weights) for x in detached(matrices)]
        terms = [times(part.deviations, weights[None]) for part in parts]
        if_independent = [_sum_of_squares(term) for term in terms]

        # This is the jackknife: a family's shift is how far the mean moves without it.
        def estimator(_: Array, founders: Array) -> Estimate:
            shares, totals = family_totals(weights, terms, founders)
            factors = 1 / jnp.maximum(1 - shares[None], (1 - ONE_FAMILY) / 2)
            shifts = stored([times(total, factors) for total in totals])
            variances = [_sum_of_squares(shift) for shift in shifts]
            memory = _ROWS_PER_VARIANCE * _largest_ratio(variances, if_independent)
            return Estimate(variances, jnp.sum(shares**2), memory.astype(shares.dtype))

        new, (variances, concentration, _) = advance(families, generation, estimator)
        unknown = (concentration > ONE_FAMILY) | _has_collapsed(weights)
        unknown |= _has_failed(generation)
        errors = [
            part.unit * jnp.sqrt(times(variance, 1 + _STUDENT * concentration))
            for part, variance in zip(parts, variances, strict=True)
        ]
        return new, unpack([jnp.where(unknown, jnp.inf, error) for error in errors])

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
    weights before the row's weighting (U) or after it (W).

    That is too little where few families are left and most of the variance is inherited
    from earlier rows. Such a row counts up to double. If it would need more, the error is
    ``inf`` in that row. It is ``inf`` for good from a row on that fails or has an ESS below
    2.5. Its accuracy is measured, not proved. It is a constant to ``jax.grad``.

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
        earlier = []
        if generation.guesses is not None:
            guesses = jnp.where(generation.resampled, detached(generation.guesses), 0)
            tilted = normalised(reweigh(old.log_weights, guesses))
            earlier = [(jnp.exp(old.log_weights), jnp.exp(tilted))]
            log_u = normalised(reweigh(log_u, take(guesses, generation.ancestors)))
        stages = [(jnp.exp(log_u), jnp.exp(log_w)), *earlier]

        def estimator(before: Array, after: Array) -> Estimate:
            variance, concentration = _weighing(*stages[0], after)
            for stage in earlier:
                more, first_concentration = _weighing(*stage, before)
                variance += more
                concentration = jnp.maximum(concentration, first_concentration)
            return Estimate(variance, concentration)

        families, (variance, concentration, _) = advance(
            old.families, generation, estimator
        )
        unknown = _has_failed(generation)
        if_independent = old.if_independent
        for u, w in stages:
            unknown |= _has_collapsed(w)
            if_independent += jnp.where(generation.observed, jnp.sum((w - u) ** 2), 0)
        variance = jnp.where(generation.observed, jnp.where(unknown, jnp.inf, variance), 0)

        inherited = (old.total + variance) / (if_independent + _NEGLIGIBLE) - 1
        doubt = jnp.where(jnp.isfinite(inherited), concentration * inherited.clip(0), 0)
        total = old.total + variance * (1 + jnp.minimum(doubt, 1))
        # A row's term can be negative. If the data say little, so can the total.
        error = jnp.sqrt(jnp.where(total > 0, total, if_independent))
        error = jnp.where(doubt > 1, jnp.inf, error)
        return LikelihoodVariance(families, log_w, total, if_independent), error

    return Tracker(init, update)


def _weighing(u: Array, w: Array, founders: Array) -> tuple[Array, Array]:
    """What a change of weights from U to W adds to the variance, and the greater Q."""
    # In a large family, the difference of two totals would be lost to their rounding.
    before, [[change]] = family_totals(u, [(w - u)[None]], founders)
    q_before, rise = jnp.sum(before**2), jnp.sum(stored(change * (2 * before + change)))
    variance = -jnp.log1p(-rise / (1 - q_before))
    variance = jnp.where(jnp.isfinite(variance), variance, jnp.inf)
    return variance, q_before + jnp.maximum(rise, 0)


def _has_failed(generation: Generation) -> Array:
    return ~jnp.isfinite(generation.increment)


def _has_collapsed(weights: Array) -> Array:
    return _LEAST_ESS * jnp.sum(weights**2) > 1


def _sum_of_squares(lines: Array) -> Array:
    return jnp.sum((lines * lines.conj()).real, 1)


def _largest_ratio(tops: list[Array], bottoms: list[Array]) -> Array:
    ratios = [
        jnp.where(bottom > 0, top / bottom, 0).astype(float)
        for top, bottom in zip(tops, bottoms, strict=True)
    ]
    return jnp.max(jnp.concatenate([jnp.zeros(1), *ratios]))


def _less_offset(values: Array, weights: Array) -> Array:
    """Floats with the same differences, which floats may not hold of large integers."""
    if not jnp.issubdtype(values.dtype, jnp.integer):
        return as_floats(values, weights)
    origin = values[:, jnp.argmax(weights), None]
    gaps = jnp.maximum(values, origin) - jnp.minimum(values, origin)
    gaps = as_floats(gaps.view(f"uint{8 * values.dtype.itemsize}"), weights)
    return jnp.where(values < origin, -gaps, gaps)

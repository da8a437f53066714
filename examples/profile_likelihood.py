"""A confidence interval for a simulator with no density, from a noisy profile likelihood.

Rain falls on an upper lake, which drains into a lower one, where a gauge stands. One draw
moves both lakes, so the transition has no density. The model is linear, which lets us
check the interval for the rate of draining against the exact one.

The method is that of Ionides, Bretó, Park, Smith and King (2017), Monte Carlo profile
confidence intervals for dynamic systems.
"""

from typing import NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from scipy import interpolate, linalg, optimize, stats

import jaxresample
from jaxresample import gradients

# Each day, these shares of the upper and the lower lake flow out.
TRUE_DRAIN, OUTFLOW = 0.3, 0.7
# The standard deviations of a day's rain and of the gauge, which are also unknown.
TRUE_SCALES, GUESS = (1.0, 0.5), (0.7, 0.7)
DAYS, NUM_RUNS, CONFIDENCE = 150, 5, 0.95
# The share of the profile's points that each local fit uses.
SPAN = 0.75


def next_day(lakes, drain, rain):
    """Levels and rain are measured from their usual values."""
    upper, lower = lakes[0] + rain, lakes[1]
    return (1 - drain) * upper, (1 - OUTFLOW) * lower + drain * upper


def lower_levels(drain, rains):
    lakes = (0.0, 0.0)
    return np.array([(lakes := next_day(lakes, drain, rain))[1] for rain in rains])


def estimate_profile(key, drains, gauge, flags):
    """For each rate, fits the other parameters and then estimates the log-likelihood."""

    def log_likelihood(log_scales, drain, key):
        rain, noise = jnp.exp(log_scales)
        model = jaxresample.Model(
            init=lambda key: (0.0, 0.0),
            propagate=lambda key, x, y: next_day(x, drain, rain * jax.random.normal(key)),
            log_weight=lambda _, x, y: norm.logpdf(y, x[1], noise),
        )
        # This gradient is biased. That costs little height, since the top is flat.
        return jaxresample.particle_filter(
            key, model, gauge, flags.particles, gradient=gradients.discounted(0.9)
        ).log_likelihood

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, flags.steps), b1=0.5)

    def one_point(drain, key):
        def climb(state, key):
            log_scales, moments = state
            slope = jax.jacfwd(log_likelihood)(log_scales, drain, key)
            change, moments = optimiser.update(-slope, moments)
            return (log_scales + change, moments), None

        first, keys = (
            jnp.log(jnp.array(GUESS)),
            jax.random.split(key, flags.steps + NUM_RUNS),
        )
        (best, _), _ = jax.lax.scan(climb, (first, optimiser.init(first)), keys[NUM_RUNS:])
        runs = jax.vmap(log_likelihood, (None, None, 0))(best, drain, keys[:NUM_RUNS])
        return jaxresample.pool_runs(runs).log_likelihood

    # The points' errors must be independent, so each has its own key.
    keys = jax.random.split(key, len(drains))
    return np.asarray(jax.jit(jax.vmap(one_point))(drains, keys), float)


class Adjusted(NamedTuple):
    grid: np.ndarray
    smoothed: np.ndarray  # the profile at each point of the grid
    cutoff: float  # how far below its top the interval ends
    monte_carlo_error: float  # of the place of the top
    interval: tuple[float, float]


def adjust(points, heights):
    """The Monte Carlo adjusted profile, from noisy heights of a profile at these points."""

    def local_parabola(centre):
        """The matrix that takes the heights to a parabola's three coefficients."""
        gaps = points - centre
        tricube = (1 - (abs(gaps) / np.quantile(abs(gaps), SPAN)) ** 3).clip(0) ** 3
        powers = np.vander(gaps, 3)
        return np.linalg.solve(tricube * powers.T @ powers, tricube * powers.T)

    grid = np.linspace(points.min(), points.max(), 200)
    fits = np.array([local_parabola(centre) for centre in grid])
    smoothed = fits[:, 2] @ heights
    top = smoothed.argmax()

    # The scatter about the curve gives the variance of one height.
    to_residuals = np.eye(len(points)) - [local_parabola(x)[2] for x in points]
    noise = np.sum((to_residuals @ heights) ** 2) / np.sum(to_residuals**2)

    # Near the top the profile falls as a x^2, so an error e in its slope moves the top by
    # e / (2 a). The paper takes the slope of one parabola. The curve's own is noisier.
    a = -fits[top, 0] @ heights
    to_slope = np.gradient(fits[:, 2], grid, axis=0)[top]
    variance = noise * np.sum(to_slope**2) / (2 * a) ** 2
    cutoff = stats.chi2.ppf(CONFIDENCE, 1) * (a * variance + 0.5)

    kept = grid[smoothed >= smoothed.max() - cutoff]
    if a <= 0 or kept[0] == grid[0] or kept[-1] == grid[-1]:
        raise ValueError(
            "The profile does not fall far enough on both sides of its top. Widen the "
            "range of the points, or lower their noise with more particles."
        )
    return Adjusted(grid, smoothed, cutoff, variance**0.5, (kept[0], kept[-1]))


def exact_profile(drain, gauge):
    """The gauge's readings are jointly normal, as sums of the rain's effects."""
    effects = np.tril(linalg.toeplitz(lower_levels(drain, np.eye(DAYS)[0])))
    variances, axes = np.linalg.eigh(effects @ effects.T)

    def loss(log_scales):
        rain, noise = np.exp(log_scales)
        spreads = np.sqrt(rain**2 * variances + noise**2)
        return -stats.norm.logpdf(gauge @ axes, 0, spreads).sum()

    return -optimize.minimize(loss, np.log(GUESS)).fun


def main():
    flags = common.parse_flags(__doc__, __file__, particles=300, points=30, steps=40)
    if flags.points < 8:
        raise SystemExit(f"--points must be at least 8, got {flags.points}")
    rains, errors = np.random.default_rng(0).normal(0, TRUE_SCALES, (DAYS, 2)).T
    gauge = lower_levels(TRUE_DRAIN, rains) + errors

    # The profile is nearer to a parabola in the log of the rate.
    points = np.linspace(np.log(0.08), np.log(0.95), flags.points)
    heights = estimate_profile(jax.random.key(flags.seed), np.exp(points), gauge, flags)
    profile = adjust(points, heights)

    exact = np.array([exact_profile(drain, gauge) for drain in np.exp(points)])
    exact = interpolate.CubicSpline(points, exact)(profile.grid)
    drains, exact_cutoff = np.exp(profile.grid), stats.chi2.ppf(CONFIDENCE, 1) / 2
    inside, interval = drains[exact >= exact.max() - exact_cutoff], np.exp(profile.interval)

    common.print_row("", "particles", "exact")
    common.print_row("estimate", drains[profile.smoothed.argmax()], drains[exact.argmax()])
    common.print_row("lower end", interval[0], inside[0])
    common.print_row("upper end", interval[1], inside[-1])
    common.print_row("cutoff", profile.cutoff, exact_cutoff)
    print(f"The estimate has a Monte Carlo error of {profile.monte_carlo_error:.1%}.")

    axes = common.new_plot(
        title="The profile likelihood of the rate of draining",
        xlabel="share of the upper lake that drains in a day",
        ylabel="log-likelihood",
        xscale="log",
    )
    axes.set_xticks(ticks := [0.1, 0.2, 0.3, 0.5, 0.8], ticks)
    axes.set_xticks([], minor=True)
    axes.plot(np.exp(points), heights, "C0.", label="particles")
    axes.plot(drains, profile.smoothed, linewidth=2.5, label="smoothed")
    axes.axvspan(*interval, alpha=0.15, label=f"adjusted {CONFIDENCE:.0%} interval")
    axes.plot(drains, exact, "k--", linewidth=1, label="exact")
    axes.plot(
        inside[[0, -1]], [exact.max() - exact_cutoff] * 2, "k|-", label="exact interval"
    )
    common.save_plot(axes, flags.plot)


if __name__ == "__main__":
    main()

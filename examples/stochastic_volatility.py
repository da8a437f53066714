"""Tracks the volatility of US growth from 1959 to 2009, beside grid quadrature.

The data is real GDP from the Federal Reserve Bank of St. Louis, through statsmodels.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from statsmodels.datasets import macrodata

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=100_000)
table = macrodata.load().data
dates = (table["year"] + (table["quarter"] - 1) / 4).to_numpy()[1:]
growth = 100 * np.diff(np.log(table["realgdp"]))
growth -= growth.mean()

# The log-variance x is a stationary autoregression, and growth is N(0, exp(x)).
MEAN, DECAY, SHOCK = -0.6, 0.95, 0.25
SPREAD = SHOCK / np.sqrt(1 - DECAY**2)

model = jaxresample.Model(
    init=lambda key: MEAN + SPREAD * jax.random.normal(key),
    propagate=lambda key, x, y: MEAN + DECAY * (x - MEAN) + SHOCK * jax.random.normal(key),
    log_weight=lambda _, x, y: norm.logpdf(y, 0, jnp.exp(x / 2)),
)
result = jaxresample.particle_filter(
    jax.random.key(flags.seed),
    model,
    growth,
    flags.particles,
    summary=lambda x, log_weights: jnp.exp(log_weights) @ jnp.exp(x / 2),
)


def quadrature():
    """The log-likelihood and the filtered volatilities, on a fine grid in float64."""
    grid, width = np.linspace(MEAN - 8 * SPREAD, MEAN + 8 * SPREAD, 500, retstep=True)
    transition = width * stats.norm.pdf(grid[:, None], MEAN + DECAY * (grid - MEAN), SHOCK)
    mass, total, volatilities = width * stats.norm.pdf(grid, MEAN, SPREAD), 0, []
    for y in growth:
        mass = transition @ mass * stats.norm.pdf(y, 0, np.exp(grid / 2))
        total += np.log(mass.sum())
        mass /= mass.sum()
        volatilities.append(mass @ np.exp(grid / 2))
    return total, volatilities


log_likelihood, volatilities = quadrature()
common.print_row("", "particles", "grid")
common.print_row("log-likelihood", result.log_likelihood, log_likelihood)
for year in (1975, 1995, 2009):
    t = np.searchsorted(dates, year)
    common.print_row(f"volatility in {year} Q1", result.summaries[t], volatilities[t])

title = "The filtered volatility of US real GDP growth"
axes = common.new_plot(title=title, xlabel="year", ylabel="% a quarter")
axes.plot(dates, abs(growth), ".", color="grey", label="|growth - mean|")
axes.plot(dates, result.summaries, linewidth=2.5, label="particles")
axes.plot(dates, volatilities, "k--", linewidth=1, label="grid")
common.save_plot(axes, flags.plot)

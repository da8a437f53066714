"""Infers the Nile's two variances and its level, by particle marginal Metropolis-Hastings.

ArviZ checks the chains. Beside them stands the exact posterior, from the Kalman filter and
smoother on a grid.
"""

import warnings

import common
import jax
import numpy as np

import jaxresample
from jaxresample import pmmh

# Before its version 1, ArviZ announces that version when it is imported.
with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

flags = common.parse_flags(__doc__, __file__, particles=200, chains=4, steps=2_000)
years, flows = common.load_nile()

# The parameters are the two standard deviations, with exponential priors of this mean.
PRIOR_MEAN = 100.0


def log_prior(parameters):
    return -(parameters["noise"] + parameters["drift"]) / PRIOR_MEAN


def run_filter(key, parameters):
    model = common.nile_model(parameters["noise"] ** 2, parameters["drift"] ** 2)
    return jaxresample.particle_filter(key, model, flows, flags.particles, history=True)


chains = pmmh.sample(
    jax.random.key(flags.seed),
    log_prior,
    run_filter,
    {"noise": 100.0, "drift": 100.0},
    # The model needs a drift below the spread of the first level.
    bounds={"noise": (0, None), "drift": (0, common.FIRST_VARIANCE**0.5)},
    num_chains=flags.chains,
    num_warmup=flags.steps // 2,
    num_samples=flags.steps,
    progress=True,
)
print(arviz.summary(chains.parameters, kind="diagnostics"))
print(f"{chains.accepted.mean():.0%} of the proposals were accepted.")

# The exact answer weighs the Kalman smoother at each point of a grid.
ticks = {"noise": np.linspace(60, 190, 24), "drift": np.linspace(2, 140, 24)}
grid = dict(zip(ticks, np.meshgrid(*ticks.values()), strict=True))
kalman = common.nile_kalman(flows)
fits = [kalman.smooth(point**2) for point in np.stack([*grid.values()], -1).reshape(-1, 2)]
log_mass = np.reshape([fit.llf for fit in fits], grid["noise"].shape) + log_prior(grid)
mass = np.exp(log_mass - log_mass.max())
exact_level = np.average([fit.smoothed_state[0] for fit in fits], 0, mass.ravel())

common.print_row("", "particles", "grid")
for name, draws in chains.parameters.items():
    mean = np.average(grid[name], weights=mass)
    deviation = np.average((grid[name] - mean) ** 2, weights=mass) ** 0.5
    common.print_row(name, draws.mean(), mean)
    common.print_row("  standard deviation", draws.std(), deviation)

paths = np.asarray(chains.paths).reshape(-1, len(years))
band = np.quantile(paths, [0.025, 0.975], axis=0)
title = "The Nile's level, with its variances unknown"
axes = common.plot_nile(title, years, flows, exact_level, paths.mean(axis=0), band)

axes.set_subplotspec((layout := axes.figure.add_gridspec(1, 3))[:2])
side = axes.figure.add_subplot(layout[2], title="Posterior", xlabel="noise", ylabel="drift")
side.plot(*(chains.parameters[name].ravel() for name in ticks), "C0.", alpha=0.05, mew=0)
side.contour(
    *ticks.values(), mass, [0.01, 0.1, 0.5], colors="k", linestyles="--", linewidths=1
)
common.save_plot(axes, flags.plot)

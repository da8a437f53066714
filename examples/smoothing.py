"""Smooths the Nile's level and forecasts it to 1990, beside a Kalman smoother."""

import common
import jax
import numpy as np

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=50_000, paths=5_000, horizon=20)
years, flows = common.load_nile()

# The years to come are missing rows, so the paths go on into a forecast.
flows = np.r_[flows, np.full(flags.horizon, np.nan)]
smoothed = jaxresample.smooth(
    jax.random.key(flags.seed),
    common.nile_model(),
    flows,
    flags.particles,
    flags.paths,
    log_transition=common.nile_log_transition,
    observed=~np.isnan(flows),
    progress=True,
)

mean, deviation = np.mean(smoothed.paths, 1), np.std(smoothed.paths, 1)
years = years[0] + np.arange(len(mean))
title = "The Nile's level, smoothed to 1970 and then forecast"
axes = common.compare_with_smoother(title, years, flows, mean, deviation)
common.save_plot(axes, flags.plot)

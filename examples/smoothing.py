"""Smooths the Nile's level and forecasts it to 1990, beside a Kalman smoother."""

from functools import partial

import common
import jax
import numpy as np
from tqdm import tqdm

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=50_000, horizon=20)
years, flows = common.load_nile()
run = partial(
    jaxresample.particle_filter, model=common.nile_model(), num_particles=flags.particles
)
keys = jax.random.split(jax.random.key(flags.seed), 3)

with tqdm(desc="Filter, smooth, forecast", total=3) as progress:
    past = run(keys[0], data=flows, history=True)
    progress.update()

    paths = jaxresample.backward_sample(
        keys[1], past.history, common.nile_log_transition, flows
    )
    progress.update()

    # A forecast continues the filter over rows that are not observed.
    unknown = np.full(flags.horizon, np.nan)
    future = run(
        keys[2],
        data=unknown,
        observed=~np.isnan(unknown),
        start=past,
        summary=common.mean_and_deviation,
    )
    progress.update()

mean = np.r_[np.mean(paths, 1), future.summaries[0]]
deviation = np.r_[np.std(paths, 1), future.summaries[1]]
years = years[0] + np.arange(len(mean))
title = "The Nile's level, smoothed to 1970 and then forecast"
axes = common.compare_with_smoother(title, years, np.r_[flows, unknown], mean, deviation)
common.save_plot(axes, flags.plot)

"""Samples whole paths of the Nile's level by particle Gibbs, beside a Kalman smoother."""

import common
import jax
import numpy as np
from tqdm import tqdm

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=20, sweeps=2_000)
years, flows = common.load_nile()
model = common.nile_model()


@jax.jit
def sweep(key, path):
    return jaxresample.conditional_filter(
        key, model, flows, flags.particles, path, log_transition=common.nile_log_transition
    )


# A path begins in 1870, a year before the first flow.
path, paths = np.r_[flows[0], flows].astype(np.float32), []
for key in tqdm(jax.random.split(jax.random.key(flags.seed), flags.sweeps), desc="Gibbs"):
    path = np.asarray(sweep(key, path))
    paths.append(path[1:])

kept = np.array(paths[flags.sweeps // 10 :])
title = "The Nile's smoothed level, by particle Gibbs"
axes = common.compare_with_smoother(title, years, flows, kept.mean(0), kept.std(0))
common.save_plot(axes, flags.plot)

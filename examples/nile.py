"""Filters the Nile's flow with five schemes, beside the exact Kalman filter."""

import time
from functools import partial

import common
import jax
import numpy as np

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=100_000)
years, flows = common.load_nile()
exact = common.nile_kalman(flows).filter([common.NOISE_VARIANCE, common.LEVEL_VARIANCE])

# No likelihood exceeds the peak of the noise's density.
peak = -0.5 * np.log(2 * np.pi * common.NOISE_VARIANCE)
schemes = {
    "multinomial": jaxresample.multinomial,
    "stratified": jaxresample.stratified,
    "systematic": jaxresample.systematic,
    "metropolis": jaxresample.metropolis,
    "rejection": partial(jaxresample.rejection, log_max_weight=peak),
}


def run(scheme, key):
    return jaxresample.particle_filter(
        key,
        common.nile_model(),
        flows,
        flags.particles,
        scheme=scheme,
        ess_threshold=1,
        summary=common.mean_and_deviation,
    )


print(f"The log-likelihood of {len(flows)} years, from {flags.particles:,} particles")
common.print_row("scheme", "particles", "Kalman", "compile (s)", "run (s)")
key, results = jax.random.key(flags.seed), {}
for name, scheme in schemes.items():
    start = time.perf_counter()
    compiled = jax.jit(partial(run, scheme)).lower(key).compile()
    middle = time.perf_counter()
    results[name] = jax.block_until_ready(compiled(key))
    seconds = f"{middle - start:.2f}", f"{time.perf_counter() - middle:.2f}"
    common.print_row(name, results[name].log_likelihood, exact.llf, *seconds)

title = "The Nile's filtered level, with systematic resampling"
mean, deviation = results["systematic"].summaries
axes = common.plot_nile(title, years, flows, exact.filtered_state[0], mean, deviation)
common.save_plot(axes, flags.plot)

"""Filters the Nile's flow with five schemes, beside the exact Kalman filter."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import common
import jax
import numpy as np

import jaxresample
from jaxresample import summaries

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


def compile_filter(name, summary=None):
    def run(key, flows):
        return jaxresample.particle_filter(
            key,
            common.nile_model(),
            flows,
            flags.particles,
            scheme=schemes[name],
            ess_threshold=1,
            summary=summary,
        )

    return jax.jit(run).lower(key, flows).compile()


key, start = jax.random.key(flags.seed), time.perf_counter()
print("Compiling five filters... ", end="", flush=True)
with ThreadPoolExecutor() as pool:
    filters = dict(zip(schemes, pool.map(compile_filter, schemes), strict=True))
print(f"{time.perf_counter() - start:.1f} s")

print(f"The log-likelihood of {len(flows)} years, from {flags.particles:,} particles")
common.print_row("scheme", "particles", "Kalman", "time (s)")
for name, run in filters.items():
    start = time.perf_counter()
    result = jax.block_until_ready(run(key, flows))
    seconds = f"{time.perf_counter() - start:.2f}"
    common.print_row(name, result.log_likelihood, exact.llf, seconds)

# The same systematic run again, now with a band and an error bar.
report = {
    "band": summaries.quantiles([0.025, 0.5, 0.975]),
    "error": summaries.log_likelihood_error(),
}
result = compile_filter("systematic", report)(key, flows)
reported = result.summaries
print(f"The systematic run puts its own error at {reported['error'][-1]:.3f}.")
print(jaxresample.diagnose(result))

# A run that goes wrong says so. Here one year's flow has a stray zero.
mistyped = np.where(years == 1913, 10 * flows, flows)
print("With the flow of 1913 ten times too large:")
print(jaxresample.diagnose(filters["systematic"](key, mistyped)))

title = "The Nile's filtered level, with systematic resampling"
low, median, high = reported["band"].T
axes = common.plot_nile(title, years, flows, exact.filtered_state[0], median, (low, high))
common.save_plot(axes, flags.plot)

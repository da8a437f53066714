"""A particle filter written by hand around `resample`, beside the Kalman filter."""

import common
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=100_000)
years, flows = common.load_nile()
noise, drift = common.NOISE_VARIANCE**0.5, common.LEVEL_VARIANCE**0.5


def step(population, row):
    (levels, log_weights), (key, flow) = population, row
    resample_key, drift_key = jax.random.split(key)
    log_weights += norm.logpdf(flow, levels, noise)
    mean = jax.nn.softmax(log_weights) @ levels
    new = jaxresample.resample(resample_key, levels, log_weights, ess_threshold=0.5)
    levels = new.particles + drift * jax.random.normal(drift_key, levels.shape)
    return (levels, new.log_weights), mean


@jax.jit
def run(key):
    keys = jax.random.split(key, len(flows) + 1)
    draws = jax.random.normal(keys[0], (flags.particles,))
    start = common.FIRST_MEAN + common.FIRST_VARIANCE**0.5 * draws, jnp.zeros_like(draws)
    (_, log_weights), means = jax.lax.scan(step, start, (keys[1:], flows))
    # Resampling keeps the mean weight, so the last one is the whole likelihood.
    return jaxresample.log_mean_weight(log_weights), means


log_likelihood, means = run(jax.random.key(flags.seed))
exact = common.nile_kalman(flows).filter([common.NOISE_VARIANCE, common.LEVEL_VARIANCE])
common.print_row("", "particles", "Kalman")
common.print_row("log-likelihood", log_likelihood, exact.llf)
common.print_row(f"level in {years[-1]}", means[-1], exact.filtered_state[0, -1])

title = "The Nile's filtered level, from a hand-written scan"
axes = common.plot_nile(title, years, flows, exact.filtered_state[0], means)
common.save_plot(axes, flags.plot)

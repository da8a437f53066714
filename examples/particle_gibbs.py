"""Samples whole paths of the Nile's level by particle Gibbs, beside a Kalman smoother."""

import common
import jax
import jax.numpy as jnp
import numpy as np

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=200, sweeps=2_000)
years, flows = common.load_nile()
model = common.nile_model()
propagate = jax.vmap(model.propagate, (0, 0, None))
log_weight = jax.vmap(model.log_weight, (0, 0, None))


def step(population, row):
    """One step of a filter in which slot 0 follows the reference path."""
    (levels, log_weights), (key, flow, reference) = population, row
    keys = jax.random.split(key, flags.particles + 1)
    ancestors = jaxresample.conditional.systematic(keys[0], log_weights, slot=0, ancestor=0)
    previous = jaxresample.gather(levels, ancestors)
    levels = propagate(keys[1:], previous, flow).at[0].set(reference)
    log_weights = log_weight(previous, levels, flow)
    return (levels, log_weights), jaxresample.History(levels, log_weights, ancestors)


def sweep(path, key):
    """Draws a new path, given the old one."""
    first_key, steps_key, choice_key = jax.random.split(key, 3)
    draws = jax.random.normal(first_key, (flags.particles,))
    levels = (common.FIRST_MEAN + common.FIRST_VARIANCE**0.5 * draws).at[0].set(path[0])
    first = levels, log_weight(None, levels, flows[0])
    rows = jax.random.split(steps_key, len(flows) - 1), flows[1:], path[1:]
    (_, log_weights), later = jax.lax.scan(step, first, rows)
    start = jaxresample.History(*first, jnp.arange(flags.particles))
    history = jax.tree.map(lambda *parts: jnp.vstack(parts), start, later)
    final = jaxresample.multinomial(choice_key, log_weights, 1)
    path = jaxresample.trace_lineages(history, final)[:, 0]
    return path, path


keys = jax.random.split(jax.random.key(flags.seed), flags.sweeps)
paths = np.asarray(jax.lax.scan(sweep, jnp.asarray(flows), keys)[1][flags.sweeps // 10 :])
mean, deviation = paths.mean(axis=0), paths.std(axis=0)

exact = common.nile_kalman(flows).smooth([common.NOISE_VARIANCE, common.LEVEL_VARIANCE])
exact_mean, exact_variance = exact.smoothed_state[0], exact.smoothed_state_cov[0, 0]
common.print_row("", "particles", "Kalman")
for t in (0, 28, 60, 99):
    common.print_row(f"level in {years[t]}", mean[t], exact_mean[t])
    common.print_row("  standard deviation", deviation[t], exact_variance[t] ** 0.5)

title = "The Nile's smoothed level, by particle Gibbs"
axes = common.plot_nile(title, years, flows, exact_mean, mean, deviation)
common.save_plot(axes, flags.plot)

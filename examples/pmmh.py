"""Infers the Nile's two variances by particle marginal Metropolis-Hastings.

The sampler is BlackJAX's random walk (pip install blackjax), with several chains under
vmap. Beside it stands the exact posterior, from the Kalman likelihood on a grid.
"""

import blackjax
import common
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=200, chains=8, steps=1_000)
_, flows = common.load_nile()

# The parameters are the logs of the two variances, with independent normal priors.
NAMES = ["log noise variance", "log level variance"]
PRIOR_MEAN, PRIOR_DEVIATION, STRIDE = 8.5, 2.0, np.array([0.25, 0.9], np.float32)


def log_prior(theta):
    return -0.5 * (((theta - PRIOR_MEAN) / PRIOR_DEVIATION) ** 2).sum(-1)


def step(key, state):
    filter_key, walk_key = jax.random.split(key)

    # The default scheme is unbiased, so the chain's target is the exact posterior.
    def log_posterior(theta):
        model = common.nile_model(*jnp.exp(theta))
        result = jaxresample.particle_filter(filter_key, model, flows, flags.particles)
        # The model needs a level variance below that of the first level.
        possible = theta[1] < np.log(common.FIRST_VARIANCE)
        return jnp.where(possible, log_prior(theta) + result.log_likelihood, -jnp.inf)

    # BlackJAX keeps the current estimate in its state, and never computes it again.
    walk = blackjax.additive_step_random_walk.normal_random_walk(log_posterior, STRIDE)
    return walk.step(walk_key, state)[0]


# Each chain leaves this state, of density zero, at its first step.
starts = jnp.linspace(jnp.array([9.0, 8.5]), jnp.array([10.0, 6.0]), flags.chains)
states = jax.vmap(lambda x: blackjax.rmh.init(x, lambda _: jnp.float32(-np.inf)))(starts)
step_all, draws = jax.jit(jax.vmap(step)), []
all_keys = jax.random.split(jax.random.key(flags.seed), (flags.steps, flags.chains))
for keys in tqdm(all_keys, desc="PMMH"):
    states = step_all(keys, states)
    draws.append(np.asarray(states.position))
draws = np.concatenate(draws[flags.steps // 10 :])

ticks = np.linspace(8.2, 10.7, 40), np.linspace(3.0, 10.5, 40)
grid, kalman = np.stack(np.meshgrid(*ticks), -1), common.nile_kalman(flows)
log_mass = np.apply_along_axis(kalman.loglike, -1, np.exp(grid)) + log_prior(grid)
mass = np.exp(log_mass - log_mass.max())

common.print_row("", "particles", "grid")
for i, name in enumerate(NAMES):
    mean = np.average(grid[..., i], weights=mass)
    deviation = np.average((grid[..., i] - mean) ** 2, weights=mass) ** 0.5
    common.print_row(name, draws[:, i].mean(), mean)
    common.print_row("  standard deviation", draws[:, i].std(), deviation)

title = "The posterior of the Nile's variances"
axes = common.new_plot(title=title, xlabel=NAMES[0], ylabel=NAMES[1])
axes.plot(*draws.T, ".", alpha=0.15, markeredgewidth=0, label="particles")
axes.contour(*ticks, mass, [0.01, 0.1, 0.5], colors="k", linestyles="--", linewidths=1)
axes.plot([], "k--", linewidth=1, label="grid: 1%, 10% and 50% of the peak")
common.save_plot(axes, flags.plot)

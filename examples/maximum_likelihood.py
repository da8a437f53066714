"""Fits the Nile's two variances by the smoothed gradient, with their standard errors."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from tqdm import tqdm

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=2_000, steps=300)
_, flows = common.load_nile()
optimiser = optax.adam(optax.cosine_decay_schedule(0.2, flags.steps, alpha=0.1), b2=0.9)


def loss(log_variances, key):
    noise_variance, level_variance = jnp.exp(log_variances)

    def log_propagate(previous, level, flow):
        return norm.logpdf(level, previous, jnp.sqrt(level_variance))

    return -jaxresample.particle_filter(
        key,
        common.nile_model(noise_variance, level_variance),
        flows,
        flags.particles,
        gradient=jaxresample.gradients.smoothed(log_propagate),
    ).log_likelihood


@jax.jit
def update(log_variances, state, key):
    change, state = optimiser.update(jax.grad(loss)(log_variances, key), state)
    return optax.apply_updates(log_variances, change), state


log_variances = jnp.log(jnp.array([5000.0, 5000.0]))
state, path = optimiser.init(log_variances), []
for key in tqdm(jax.random.split(jax.random.key(flags.seed), flags.steps), desc="Adam"):
    log_variances, state = update(log_variances, state, key)
    path.append(np.exp(log_variances))

# Each gradient is noisy, so average the second half of the path.
fitted = np.mean(path[flags.steps // 2 :], axis=0, dtype=float)

# The Hessian is noisy too, so average it over new keys before inverting it.
keys = jax.random.split(jax.random.key(flags.seed + 1), 100)
hessians = jax.lax.map(lambda key: jax.hessian(loss)(jnp.log(fitted), key), keys)
errors = fitted * np.sqrt(np.diag(np.linalg.inv(np.mean(hessians, axis=0))))

kalman = common.nile_kalman(flows)
exact = kalman.fit(disp=False, cov_type="approx")

title = "Maximum likelihood through the particle filter"
axes = common.new_plot(title=title, xlabel="step", ylabel="variance", yscale="log")
common.print_row("", "particles", "statsmodels")
for i, name in enumerate(["noise variance", "level variance"]):
    common.print_row(name, fitted[i], exact.params[i])
    common.print_row("  standard error", errors[i], exact.bse[i])
    axes.plot(np.array(path)[:, i], label=name)
common.print_row("exact log-likelihood", kalman.loglike(fitted), exact.llf)
axes.hlines(exact.params, 0, flags.steps, "k", "--", linewidth=1, label="statsmodels")
common.save_plot(axes, flags.plot)

"""Bayesian logistic regression, one voter at a time, with Metropolis-Hastings moves.

Who expected to vote for Dole over Clinton? The data is the American National Election
Studies' survey of 1996, through statsmodels. With a wide prior and 944 voters, the
posterior's means and deviations are near the maximum-likelihood fit and its errors.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import anes96
from statsmodels.discrete.discrete_model import Logit

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=4_000, moves=5)
table = anes96.load().data.sample(frac=1, random_state=0)
columns = table[["selfLR", "age", "educ", "income"]]
names = ["intercept", "conservatism", "age", "education", "income"]
design = np.column_stack([np.ones(len(table)), (columns - columns.mean()) / columns.std()])
votes = table["vote"].to_numpy()

PRIOR = 3.0  # the standard deviation of each coefficient
signed = jnp.asarray(design * (2 * votes - 1)[:, None])
times = jnp.arange(len(votes))

model = jaxresample.Model(
    init=lambda key: PRIOR * jax.random.normal(key, (len(names),)),
    propagate=lambda key, beta, t: beta,
    log_weight=lambda _, beta, t: jax.nn.log_sigmoid(signed[t] @ beta),
)


def move(key, betas, log_weights, t):
    """Random-walk steps, scaled to the population, that keep the posterior before t."""
    covariance = jnp.cov(betas.T, aweights=jnp.exp(log_weights))
    root = jnp.linalg.cholesky(covariance + 1e-6 * jnp.eye(len(names)))

    def log_posterior(betas):
        log_likelihood = jax.nn.log_sigmoid(betas @ signed.T).sum(1, where=times < t)
        return log_likelihood - 0.5 * ((betas / PRIOR) ** 2).sum(1)

    def metropolis_hastings(state, key):
        (betas, current), (step_key, accept_key) = state, jax.random.split(key)
        proposals = betas + jax.random.normal(step_key, betas.shape) @ root.T
        proposed = log_posterior(proposals)
        accept = jax.random.exponential(accept_key, current.shape) > current - proposed
        betas = jnp.where(accept[:, None], proposals, betas)
        return (betas, jnp.where(accept, proposed, current)), None

    keys = jax.random.split(key, flags.moves)
    return jax.lax.scan(metropolis_hastings, (betas, log_posterior(betas)), keys)[0][0]


means, deviations = jaxresample.particle_filter(
    jax.random.key(flags.seed),
    model,
    times,
    flags.particles,
    move=move,
    summary=common.mean_and_deviation,
).summaries
fit = Logit(votes, design).fit(disp=False)

title = "Posterior means and 95% bands, as the voters arrive"
axes = common.new_plot(title=title, xlabel="voters", ylabel="coefficient", ylim=(-2, 4))
common.print_row("", "particles", "statsmodels")
for i, name in enumerate(names):
    mean, deviation = means[:, i], deviations[:, i]
    common.print_row(name, mean[-1], fit.params[i])
    common.print_row("  standard deviation", deviation[-1], fit.bse[i])
    axes.plot(times + 1, mean, label=name)
    axes.fill_between(
        times + 1, mean - 1.96 * deviation, mean + 1.96 * deviation, alpha=0.15
    )
axes.plot([len(votes)] * len(names), fit.params, "k<", label="statsmodels")
common.save_plot(axes, flags.plot)

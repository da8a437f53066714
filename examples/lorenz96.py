"""Tracks the chaotic Lorenz-96 system of 40 variables, with and without blocks.

The ordinary filter needs one particle to be right everywhere at once, and loses the truth.
The block filter needs only some particle to be right in each stretch of four variables.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxresample
from jaxresample import block, summaries

flags = common.parse_flags(__doc__, __file__, particles=500, rows=300, block=4)
UNITS, FORCING, STEP, JITTER, NOISE = 40, 8.0, 0.05, 0.1, 1.0
start_key, truth_key, noise_key, key = jax.random.split(jax.random.key(flags.seed), 4)


def velocity(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING


def propagate(key, x, y):
    """One step of the classical Runge-Kutta method, and a little noise."""
    k1 = velocity(x)
    k2 = velocity(x + STEP / 2 * k1)
    k3 = velocity(x + STEP / 2 * k2)
    k4 = velocity(x + STEP * k3)
    x += STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x + JITTER * jax.random.normal(key, x.shape)


# The truth is a draw from the model, whose first state is known to within 1.
centre = 2 + 3 * jax.random.normal(start_key, (UNITS,))
model = jaxresample.Model(
    init=lambda key: centre + jax.random.normal(key, (UNITS,)),
    propagate=propagate,
    log_weight=lambda _, x, y: norm.logpdf(y, x, NOISE),  # one for each variable
)
keys = jax.random.split(truth_key, flags.rows + 1)
_, truth = jax.lax.scan(
    lambda x, key: (propagate(key, x, None),) * 2, model.init(keys[0]), keys[1:]
)
ys = truth + NOISE * jax.random.normal(noise_key, truth.shape)

whole = model._replace(log_weight=lambda *args: model.log_weight(*args).sum())
mean, size = summaries.mean(), flags.particles
results = {
    "ordinary": jaxresample.particle_filter(key, whole, ys, size, summary=mean),
    "block": block.particle_filter(key, model, ys, size, flags.block, summary=mean),
}
means = {name: np.asarray(result.summaries) for name, result in results.items()}
squares = {name: np.mean((x - np.asarray(truth)) ** 2, 1) for name, x in means.items()}
common.print_row("", *results)
common.print_row("RMS error of the means", *(x.mean() ** 0.5 for x in squares.values()))
common.print_row("median ESS", *(np.median(x.ess) for x in results.values()))

rows = np.arange(flags.rows)
axes = common.new_plot(title=f"Lorenz-96 with {size} particles", ylabel="variable 0")
axes.set_subplotspec((layout := axes.figure.add_gridspec(2))[0])
below = axes.figure.add_subplot(layout[1], sharex=axes, xlabel="row")
below.set(ylabel=f"RMS error of all {UNITS}", ylim=(0, 7))
for name, colour in zip(results, ["C1", "C0"], strict=True):
    axes.plot(rows, means[name][:, 0], colour, linewidth=2.5, label=f"{name} filter")
    below.plot(rows, squares[name] ** 0.5, colour)
axes.plot(rows, truth[:, 0], "k--", linewidth=1, label="truth")
below.axhline(NOISE, color="grey", linestyle=":", label="noise of an observation")
common.save_plot(axes, flags.plot)

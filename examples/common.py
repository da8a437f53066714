"""What the examples have in common: flags, printing, plots and the Nile data."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxresample

# The Nile's level is a random walk, seen through noise. In 1871 it is N(1000, 1e5).
NOISE_VARIANCE, LEVEL_VARIANCE = 15099.0, 1469.1
FIRST_MEAN, FIRST_VARIANCE = 1000.0, 1e5
# The boys in bed on each day of the outbreak that epidemic.py describes.
IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]


def parse_flags(description, script, **sizes):
    """Reads ``--seed``, ``--plot`` and one positive integer for each of ``sizes``."""
    parser = argparse.ArgumentParser(description=description)
    defaults = {**sizes, "seed": 0, "plot": Path(f"{Path(script).stem}.png")}
    for name, value in defaults.items():
        parser.add_argument(
            f"--{name}", type=type(value), default=value, help=f"default {value}"
        )
    flags = parser.parse_args()
    for name in sizes:
        if getattr(flags, name) < 1:
            parser.error(f"--{name} must be at least 1, got {getattr(flags, name)}")
    if not flags.plot.parent.is_dir():
        parser.error(f"--plot needs a folder that exists, got {flags.plot.parent}")
    return flags


def print_row(label, *cells):
    """Prints one line of a table of headings or numbers."""
    texts = (cell if isinstance(cell, str) else f"{cell:.4f}" for cell in cells)
    print(f"{label:<24}" + "".join(f"{text:>13}" for text in texts), flush=True)


def new_plot(**labels):
    """Empty axes with a title and axis labels."""
    return Figure(figsize=(9, 4.5), layout="constrained").add_subplot(**labels)


def save_plot(axes, path):
    axes.figure.legend(loc="outside lower center", ncols=6, frameon=False)
    axes.figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def load_nile():
    """The years 1871 to 1970, and the flow at Aswan (Cobb 1978, through statsmodels)."""
    table = nile.load().data
    return table["year"].to_numpy(int), table["volume"].to_numpy(float)


def nile_model(noise_variance=NOISE_VARIANCE, level_variance=LEVEL_VARIANCE):
    """The local-level model, for the particle filter."""
    # The filter propagates x0 before it weighs it, so x0 is the level of 1870.
    start = jnp.sqrt(FIRST_VARIANCE - level_variance)
    drift, noise = jnp.sqrt(level_variance), jnp.sqrt(noise_variance)
    return jaxresample.Model(
        init=lambda key: FIRST_MEAN + start * jax.random.normal(key),
        propagate=lambda key, level, flow: level + drift * jax.random.normal(key),
        log_weight=lambda _, level, flow: norm.logpdf(flow, level, noise),
    )


def nile_log_transition(previous, level, flow):
    """The density of the level's step, for backward sampling."""
    return norm.logpdf(level, previous, LEVEL_VARIANCE**0.5)


def nile_kalman(flows):
    """The same model, for the Kalman filter of statsmodels."""
    model = UnobservedComponents(flows, "local level", loglikelihood_burn=0)
    model.ssm.initialize_known(np.array([FIRST_MEAN]), np.array([[FIRST_VARIANCE]]))
    return model


def mean_and_deviation(particles, log_weights):
    """A ``summary`` for the filter: the weighted mean and standard deviation."""
    weights = jnp.exp(log_weights)
    mean = weights @ particles
    return mean, jnp.sqrt(weights @ (particles - mean) ** 2)


def plot_nile(title, years, flows, exact, level, band=None):
    """Axes with the flows, an estimate of the level, its band, and the exact level."""
    axes = new_plot(title=title, xlabel="year", ylabel="flow ($10^8$ m$^3$)")
    axes.plot(years, flows, ".", color="grey", label="observed")
    axes.plot(years, level, linewidth=2.5, label="particles")
    if band is not None:
        axes.fill_between(years, *band, alpha=0.2, label="95% band")
    axes.plot(years, exact, "k--", linewidth=1, label="Kalman")
    return axes


def compare_with_smoother(title, years, flows, mean, deviation):
    """Prints a few years' level beside the Kalman smoother's, and plots them all."""
    exact = nile_kalman(flows).smooth([NOISE_VARIANCE, LEVEL_VARIANCE])
    exact_mean, exact_variance = exact.smoothed_state[0], exact.smoothed_state_cov[0, 0]
    print_row("", "particles", "Kalman")
    for t in sorted({0, 28, 60, 99, len(years) - 1}):
        print_row(f"level in {years[t]}", mean[t], exact_mean[t])
        print_row("  standard deviation", deviation[t], exact_variance[t] ** 0.5)
    band = mean - 1.96 * deviation, mean + 1.96 * deviation
    return plot_nile(title, years, flows, exact_mean, mean, band)

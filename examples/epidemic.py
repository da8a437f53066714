"""Fits an outbreak of influenza at an English boarding school in 1978.

The counts of boys in bed are from the British Medical Journal of 4 March 1978, as the
pomp package gives them.
"""

from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import binom, poisson
from matplotlib.figure import Figure
from scipy import special, stats
from tqdm import tqdm

import jaxresample
from jaxresample import gradients, summaries

flags = common.parse_flags(__doc__, __file__, pilot=1000, steps=60, tries=4)
keys = iter(jax.random.split(jax.random.key(flags.seed), flags.steps + flags.tries + 4))

BOYS, IN_BED = 763, common.IN_BED
# A row is a third of a day, and only the last row of each day has a count.
PER_DAY = 3
counts = np.repeat(np.float32(IN_BED), PER_DAY)
days = np.arange(1, len(counts) + 1) / PER_DAY
counted = days % 1 == 0

# The state counts the boys who are susceptible, infectious and in bed. In each row, a
# binomial share of each group moves on to the next; from bed they recover.
FIRST = np.float32([BOYS - 1, 1, 0])


def chances(rates, x, xp=jnp):
    """The chance that one boy leaves each group. A little infection comes from outside."""
    contact = (x[..., 1:2] + 0.01) / BOYS
    return -xp.expm1(-rates * xp.where(np.arange(3) == 0, contact, 1) / PER_DAY)


def make_model(rates):
    def propagate(key, x, count):
        leaving = jax.random.binomial(key, x, chances(rates, x))
        return x - leaving + jnp.pad(leaving[:, :2], [(0, 0), (1, 0)])

    return jaxresample.BatchedModel(
        init=lambda key, size: jnp.tile(FIRST, (size, 1)),
        propagate=propagate,
        log_weight=lambda _, x, count: poisson.logpmf(count, x[:, 2] + 0.1),
    )


def make_density(rates):
    """The log-probability of one particle's step. The two states tell how many moved."""

    def log_propagate(previous, x, count):
        leaving = jnp.cumsum(previous - x)
        return binom.logpmf(leaving, previous, chances(rates, previous)).sum()

    return log_propagate


def run(rates, key, size, observed=counted, **options):
    model = make_model(rates)
    return jaxresample.particle_filter(
        key, model, counts, size, observed=observed, **options
    )


@partial(jax.jit, static_argnames="size")
def many_runs(rates, key, size):
    one = partial(run, rates, size=size, summary=summaries.log_likelihood_error())
    return jax.lax.map(one, jax.random.split(key, 20))


def spread_of(runs, place):
    """Prints the log-likelihood's error as the runs show it, and as one run tells it."""
    spread, own = runs.log_likelihood.std(ddof=1), np.median(runs.summaries[:, -1])
    print(
        f"At the {place}, 20 runs of {runs.log_weights.shape[1]} particles have a spread "
        f"of {spread:.2f}. A typical run puts its own error at {own:.2f}."
    )
    return spread


# 1. Try a guess. So far from the fit, one run cannot tell its own error, and says inf.
guess = jnp.array([2.5, 1.0, 0.4])
pilot = many_runs(guess, next(keys), flags.pilot)
spread_of(pilot, "guess")


# 2. Fit the rates. The draws are discrete, so only the smoothed gradient sees them.
# Adam averages over its steps, so it can do with few particles.
@jax.jit
@jax.grad
def slope(log_rates, key):
    rates = jnp.exp(log_rates)
    gradient = gradients.smoothed(make_density(rates))
    return -run(rates, key, flags.pilot, gradient=gradient).log_likelihood


optimiser = optax.adam(optax.cosine_decay_schedule(0.05, flags.steps))
log_rates, state = jnp.log(guess), optimiser.init(guess)
for _ in tqdm(range(flags.steps), desc="Adam"):
    change, state = optimiser.update(slope(log_rates, next(keys)), state)
    log_rates = optax.apply_updates(log_rates, change)
rates = jnp.exp(log_rates)
print("Rates a day: infection {:.2f}, going to bed {:.2f}, recovery {:.2f}".format(*rates))

# 3. Choose N, so that one log-likelihood has an error of at most 0.25. With few particles
# that error need not fall as 1 / sqrt(N), so measure it again at each N.
for size in [flags.pilot * 2**doublings for doublings in range(flags.tries)]:
    runs = many_runs(rates, next(keys), size)
    if spread_of(runs, "fit") <= 0.25:
        break
print(jaxresample.diagnose(runs))
pooled = jaxresample.pool_runs(runs.log_likelihood)

# 4. Filter, smooth and forecast. A forecast is a filter that stops seeing the counts.
report = summaries.quantiles([0.05, 0.5, 0.95], lambda x: x[2])
filtered = run(rates, next(keys), size, summary=report)
forecast = run(rates, next(keys), size, counted & (days <= 4), summary=report)
paths = jaxresample.smooth(
    next(keys),
    make_model(rates),
    counts,
    size,
    30,
    log_transition=make_density(rates),
    observed=counted,
).paths


def numpy_log_likelihood(rates, size=50_000):
    """A plain bootstrap filter in float64, to check ours."""
    rng, total = np.random.default_rng(flags.seed), 0
    x = np.tile(FIRST.astype(int), (size, 1))
    for count in IN_BED:
        for _ in range(PER_DAY):
            leaving = rng.binomial(x, chances(np.asarray(rates, float), x, np))
            x -= leaving
            x[:, 1:] += leaving[:, :2]
        log_weights = stats.poisson.logpmf(count, x[:, 2] + 0.1)
        total += special.logsumexp(log_weights) - np.log(size)
        x = x[rng.choice(size, size, p=special.softmax(log_weights))]
    return total


common.print_row("log-likelihood", "particles", "NumPy")
rough = jaxresample.pool_runs(pilot.log_likelihood)
common.print_row("at the guess, roughly", rough.log_likelihood, numpy_log_likelihood(guess))
common.print_row("at the fit", pooled.log_likelihood, numpy_log_likelihood(rates))
common.print_row("  its error", pooled.standard_error)

figure = Figure(figsize=(11, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3, sharey=True)
for axes, result in [(left, filtered), (right, forecast)]:
    low, median, high = result.summaries.T
    band = axes.fill_between(days, low, high, alpha=0.25)
    (line,) = axes.plot(days, median)
middle.plot(days, paths[:, :, 2], "C0", alpha=0.2, linewidth=1)
hidden, *_ = middle.plot(days, paths[:, :, 1], "C1", alpha=0.3, linewidth=1)
titles = ["Filtered", "30 smoothed paths", "Forecast from day 4, at the fitted rates"]
for axes, title in zip(figure.axes, titles, strict=True):
    (dots,) = axes.plot(days[counted], IN_BED, "k.")
    axes.set(title=title, xlabel="day")
left.set_ylabel("boys")
dots.set_label("counted in bed")
line.set_label("in bed")
band.set_label("90% band")
hidden.set_label("infectious, never counted")
common.save_plot(left, flags.plot)

"""Measures how much less noise quasi=True gives on the Nile's flow, and at what cost.

The plot shows error against time. The table sets it beside order, lookahead, chopthin and
fearnhead_clifford. Each gain is a baseline's mean squared error over the method's, so above
1 is better. For the same time, the baseline gets more particles: its error falls as 1/N.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import FIRST_MEAN, FIRST_VARIANCE, LEVEL_VARIANCE, NOISE_VARIANCE
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import jaxresample

flags = common.parse_flags(__doc__, __file__, particles=1024, sizes=3, repeats=200)
# The table is for N. The plot has sizes around it, each 4 times the last.
N = flags.particles
SIZES = [max(1, int(N * 4 ** (k - flags.sizes // 2))) for k in range(flags.sizes)]
_, flows = common.load_nile()


def predictive(previous, flow):
    """The exact log-likelihood of the next flow."""
    return norm.logpdf(flow, previous, (LEVEL_VARIANCE + NOISE_VARIANCE) ** 0.5).sum()


def rivers(d, guided=False):
    """A filter for d independent local levels, and the Kalman filter's answers."""
    data = np.stack([np.roll(flows, 25 * k) for k in range(d)], axis=1)
    gain = guided * LEVEL_VARIANCE / (LEVEL_VARIANCE + NOISE_VARIANCE)

    def init(key):
        spread = (FIRST_VARIANCE - LEVEL_VARIANCE) ** 0.5
        return FIRST_MEAN + spread * jax.random.normal(key, (d,))

    def propagate(key, level, flow):
        step = ((1 - gain) * LEVEL_VARIANCE) ** 0.5 * jax.random.normal(key, (d,))
        return level + gain * (flow - level) + step

    def log_weight(previous, level, flow):
        if guided:
            return predictive(previous, flow)
        return norm.logpdf(flow, level, NOISE_VARIANCE**0.5).sum()

    def run(key, size, **options):
        result = jaxresample.particle_filter(
            key,
            jaxresample.Model(init, propagate, log_weight),
            data,
            size,
            summary=lambda levels, log_weights: jnp.exp(log_weights) @ levels,
            **options,
        )
        return result.summaries, result.log_likelihood

    fits = [common.nile_kalman(y).filter([NOISE_VARIANCE, LEVEL_VARIANCE]) for y in data.T]
    means = np.stack([fit.filtered_state[0] for fit in fits], axis=1)
    return run, (means, sum(fit.llf for fit in fits))


# A discrete model: the level stays put, except that in 1 year of 50 it is drawn afresh.
# A particle is a history of such changes, held as the level's mean and variance given it.
CHANGE, FRESH_MEAN, FRESH_VARIANCE = 0.02, 920.0, 150.0**2


def observe(mean, variance, flow):
    gain = variance / (variance + NOISE_VARIANCE)
    return mean + gain * (flow - mean), (1 - gain) * variance


def filter_changes(key, size, scheme=jaxresample.systematic):
    """Lists both successors of each particle, and reduces the 2 N to N."""

    def step(state, row):
        (mean, variance), log_weights = state
        key, flow = row
        mean = jnp.append(mean, jnp.full(size, FRESH_MEAN))
        variance = jnp.append(variance, jnp.full(size, FRESH_VARIANCE))
        log_weights = (log_weights + np.log([[1 - CHANGE], [CHANGE]])).ravel()
        log_weights += norm.logpdf(flow, mean, jnp.sqrt(variance + NOISE_VARIANCE))
        # There are twice as many weights now, so their mean has halved.
        log_mean = jaxresample.log_mean_weight(log_weights)
        levels, log_weights = observe(mean, variance, flow), log_weights - log_mean
        new = jaxresample.resample(
            key, levels, log_weights, scheme=scheme, num_samples=size
        )
        estimates = jnp.mean(jnp.exp(log_weights) * levels[0]), log_mean + np.log(2)
        return (new.particles, new.log_weights), estimates

    # There is one history to begin with. It carries all the weight.
    first = jnp.full(size, FRESH_MEAN, "float32"), jnp.full(size, FRESH_VARIANCE, "float32")
    start = first, jnp.full(size, -jnp.inf, "float32").at[0].set(np.log(size))
    rows = jax.random.split(key, len(flows)), flows
    means, increments = jax.lax.scan(step, start, rows)[1]
    return means, increments.sum()


def exact_changes():
    """Only the last change matters, so one term for each year is exact."""
    mean, variance, chance = np.array([[FRESH_MEAN], [FRESH_VARIANCE], [1.0]])
    means, log_likelihood = [], 0.0
    for flow in flows:
        mean, variance = np.append(mean, FRESH_MEAN), np.append(variance, FRESH_VARIANCE)
        chance = np.append((1 - CHANGE) * chance, CHANGE)
        chance *= scipy.stats.norm.pdf(flow, mean, np.sqrt(variance + NOISE_VARIANCE))
        log_likelihood += np.log(chance.sum())
        chance /= chance.sum()
        mean, variance = observe(mean, variance, flow)
        means.append(chance @ mean)
    return np.array(means), log_likelihood


# Each problem's baseline is `systematic` with the default options.
QUASI = {"quasi": {"quasi": True}}
LOOKAHEAD = {"lookahead": {"lookahead": predictive}}
OTHERS = {
    "hilbert_order": {"order": jaxresample.hilbert_order, "ess_threshold": 1},
    "chopthin": {"scheme": jaxresample.chopthin, "ess_threshold": 1},
}
PLOTTED = ["1 level", "2 levels"]
PROBLEMS = {
    "1 level": (*rivers(1), QUASI | LOOKAHEAD | OTHERS),
    "1 level, optimal proposal": (*rivers(1, guided=True), QUASI | LOOKAHEAD),
    "2 levels": (*rivers(2), QUASI | LOOKAHEAD),
    "Change points": (
        filter_changes,
        exact_changes(),
        {"fearnhead_clifford": {"scheme": jaxresample.fearnhead_clifford}},
    ),
}
keys = list(jax.random.split(jax.random.key(flags.seed), flags.repeats))
filters = {
    (problem, method, size): partial(run, size=size, **options)
    for problem, (run, _, methods) in PROBLEMS.items()
    for method, options in {"systematic": {}, **methods}.items()
    for size in (SIZES if problem in PLOTTED and method in ("systematic", "quasi") else [N])
}
with ThreadPoolExecutor(2) as pool:
    programs = pool.map(lambda run: jax.jit(run).lower(keys[0]).compile(), filters.values())
    filters = dict(zip(filters, programs, strict=True))

# The filters take turns, so that a change in the machine's speed meets them all.
records = {name: [] for name in filters}
for key in keys:
    for name, run in filters.items():
        start = time.perf_counter()
        estimates = jax.block_until_ready(run(key))
        seconds = time.perf_counter() - start
        pairs = zip(estimates, PROBLEMS[name[0]][1], strict=True)
        errors = [np.mean((np.asarray(ours, float) - exact) ** 2) for ours, exact in pairs]
        records[name].append([*errors, seconds])

errors = {name: np.mean(rows, axis=0)[:2] for name, rows in records.items()}
times = {name: 1000 * np.median(rows, axis=0)[2] for name, rows in records.items()}

print(f"N = {N}, {flags.repeats} runs. Pairs are the filtered mean / the log-likelihood.\n")
print("| Problem | Method | RMS error | Time (ms) | Gain, same N | Gain, same time |")
print("| --- | --- | ---: | ---: | ---: | ---: |")
for name in (name for name in filters if name[2] == N):
    problem, method, _ = name
    base = problem, "systematic", N
    gains = np.outer([1, times[base] / times[name]], errors[base] / errors[name])
    cells = ["{:#.3g} / {:#.3g}".format(*np.sqrt(errors[name])), f"{times[name]:.1f}"]
    cells += ["" if name == base else "{:.2f} / {:.2f}".format(*gain) for gain in gains]
    print(f"| {problem} | `{method}` | {' | '.join(cells)} |")
print()

figure = Figure(figsize=(9, 4), layout="constrained")
panels = figure.subplots(1, len(PLOTTED), sharex=True, sharey=True)
for problem, axes in zip(PLOTTED, panels, strict=True):
    for method, label in ("systematic", "ordinary"), ("quasi", "quasi=True"):
        names = [(problem, method, size) for size in SIZES]
        points = [(times[name], errors[name][1] ** 0.5) for name in names]
        axes.loglog(*np.transpose(points), "o-", label=label * (axes is panels[0]))
        for size, point in zip(SIZES, points, strict=True):
            shift, side = ((5, 4), "left") if method == "quasi" else ((-5, -10), "right")
            axes.annotate(f"{size:,}", point, shift, textcoords="offset points", ha=side)
    axes.set(title=problem, xlabel="time of one run (ms)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
panels[0].set_ylabel("RMS error of the log-likelihood")
common.save_plot(axes, flags.plot)

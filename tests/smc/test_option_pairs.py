"""Every pair of the filter's options, against Kalman and the forward algorithm.

One model holds both an autoregression and a hidden Markov chain, which are independent, so
one compiled program serves both oracles. `assert_mean` has the false-alarm rate.
"""

import itertools
import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.meshes import line
from tests.support.state_space import KEY, THETA, assert_mean

SIZE, RUNS, PADDING = 1024, 100, 2
SCHEMES = {
    "systematic": jr.systematic,
    # This bounds one row's likelihood, but not the product of several.
    "rejection": partial(jr.rejection, log_max_weight=0.2),
    "soft": jr.soft,
}
CHOICES = {
    "scheme": list(SCHEMES),
    "held": ["plain", "in_place", "mesh"],
    "gradient": [None, "default", "smoothed"],
    "threshold": [0.7, 1],
    "quasi": [False, True],
    **dict.fromkeys(
        ["batched", "lookahead", "order", "move", "missing", "padded", "parts", "tracker"],
        (False, True),
    ),
}
# These are refused, or have no right derivative, and the manual says so.
INVALID = [
    {("held", "mesh"), ("order", True)},
    {("gradient", "smoothed"), ("move", True)},
    {("gradient", "default"), ("move", True)},
    {("gradient", "default"), ("scheme", "soft")},
    *({("quasi", True), ("held", held)} for held in ["in_place", "mesh"]),
    *({("quasi", True), (option, True)} for option in ["batched", "tracker"]),
    {("quasi", True), ("threshold", 0.7)},
]
# The likelihood of a row can exceed 1.
NOISY = np.float32([THETA[0], THETA[1], 0.35])
YS = ss.simulate(len(ss.SYMBOLS), NOISY, seed=3)


def pairs_in(case):
    return set(map(frozenset, itertools.combinations(case.items(), 2)))


def covering_cases():
    """A few valid cases that together hold every valid pair of choices."""
    rng = random.Random(0)
    drawn = ({k: rng.choice(v) for k, v in CHOICES.items()} for _ in range(6000))
    valid = [(c, pairs_in(c)) for c in drawn if not any(x <= c.items() for x in INVALID)]
    left = set().union(*(pairs for _, pairs in valid))
    while left:
        case, pairs = max(valid, key=lambda entry: len(entry[1] & left))
        left -= pairs
        yield case


CASES = list(covering_cases())


def test_the_cases_hold_every_valid_pair():
    singles = [(name, value) for name, values in CHOICES.items() for value in values]
    wanted = {
        frozenset(p) for p in itertools.combinations(singles, 2) if p[0][0] != p[1][0]
    }
    assert wanted - set().union(*map(pairs_in, CASES)) == set(map(frozenset, INVALID))


def make_model(theta, batched):
    parts = ss.linear_model(theta), ss.hidden_markov_model()

    def init(key):
        return tuple(p.init(k) for p, k in zip(parts, jax.random.split(key), strict=True))

    def propagate(key, state, row):
        inputs = zip(parts, jax.random.split(key), state, strict=True)
        return tuple(part.propagate(k, x, None) for part, k, x in inputs)

    def log_weight(_, state, row):
        inputs = zip(parts, state, (row["y"], row["symbol"]), strict=True)
        return sum(part.log_weight(None, x, seen) for part, x, seen in inputs)

    if not batched:
        return jr.Model(init, propagate, log_weight)
    return jr.BatchedModel(
        lambda key, size: jax.vmap(init)(jax.random.split(key, size)),
        lambda key, *args: jax.vmap(propagate, (0, 0, None))(
            jax.random.split(key, SIZE), *args
        ),
        jax.vmap(log_weight, (0, 0, None)),
    )


def log_transition(theta, previous, state, row):
    chain = jnp.log(jnp.float32(ss.TRANSITION))[previous[1], state[1]]
    return ss.linear_density(theta)(previous[0], state[0], row) + chain


def move(key, state, log_weights, row):
    """Keeps the Kalman filter's law given the earlier rows."""
    noise = 0.8 * row["scale"] * jax.random.normal(key, (SIZE,))
    return row["mean"] + 0.6 * (state[0] - row["mean"]) + noise, state[1]


def statistics(state):
    return jnp.stack([state[0], jnp.float32(state[1] == 1)])


def estimate(case, rows, theta, key):
    """The log-likelihood, the filtered means, and the smoothed means of the first row."""
    density, keys = partial(log_transition, theta), jax.random.split(key, 4)
    mean = jr.summaries.mean(statistics)

    def lookahead(state, row):
        return norm.logpdf(row["y"], 0.8 * state[0])

    online = jr.make_filter(
        make_model(theta, case["batched"]),
        SIZE,
        scheme=SCHEMES[case["scheme"]],
        ess_threshold=case["threshold"],
        in_place=case["held"] == "in_place",
        mesh=line(2) if case["held"] == "mesh" else None,
        gradient=jr.gradients.smoothed(density) if case["gradient"] == "smoothed" else None,
        lookahead=lookahead if case["lookahead"] else None,
        order=(lambda state: jnp.argsort(state[0])) if case["order"] else None,
        quasi=case["quasi"],
        move=move if case["move"] else None,
        summary=(mean, jr.summaries.log_likelihood_error() if case["tracker"] else None),
    )

    def run(state, inputs):
        key, rows = inputs
        observed = ~jnp.isnan(rows["y"]) if case["missing"] else None
        count = rows["real"].sum() if case["padded"] else None
        return online.run(key, state, rows, observed=observed, num_rows=count, history=True)

    # In parts, each row is a run of its own.
    parts = len(rows["y"]) if case["parts"] else 1
    inputs = jax.tree.map(lambda x: x.reshape(parts, -1), rows)
    inputs = jax.random.split(keys[1], parts), inputs
    state, result = jax.lax.scan(run, online.init(keys[0]), inputs)
    means, history = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), (result.summaries[0], result.history)
    )
    paths = jr.backward_sample(keys[2], history, density, rows, 32)
    first = jax.vmap(statistics)(jax.tree.map(lambda x: x[0], paths)).mean(0)
    return state.log_likelihood, (means[: len(YS)], first)


def chain_law(symbols):
    """Given these symbols, the chance of state 1 at their first row and at their last."""
    joint = np.diag(ss.START @ ss.TRANSITION)
    for t, symbol in enumerate(symbols):
        joint = joint @ ss.TRANSITION if t else joint
        joint = joint * (ss.EMISSION[:, symbol] if symbol >= 0 else 1)
    return joint[1].sum() / joint.sum(), joint[:, 1].sum() / joint.sum()


def name_of(case):
    return "-".join(k if v is True else str(v) for k, v in case.items() if v)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:quasi=True loses most of its gain")
@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_options_that_are_each_valid_are_valid_together(case):
    seen = np.arange(len(YS)) != (2 if case["missing"] else -1)
    ys, symbols = np.where(seen, YS, np.nan), np.where(seen, ss.SYMBOLS, -1)
    exact = ss.kalman(ys, NOISY)
    rows = {
        "y": np.float32(ys),
        "symbol": np.int32(ss.SYMBOLS),
        "mean": np.float32([0, *exact.means[:-1]]),
        "scale": np.float32([1, *exact.variances[:-1]]) ** 0.5,
        "real": np.ones(len(YS), np.int32),
    }
    if case["padded"]:
        filler = {"f": np.nan, "i": 0}
        rows = jax.tree.map(
            lambda x: np.pad(x, (0, PADDING), constant_values=filler[x.dtype.kind]), rows
        )
    function = partial(estimate, case, rows)
    run = jax.value_and_grad(function, has_aux=True) if case["gradient"] else function
    run = jax.jit(run)
    outputs = [jax.device_get(run(NOISY, key)) for key in jax.random.split(KEY, RUNS)]
    outputs = jax.tree.map(lambda *x: np.stack(x), *outputs)
    (totals, (filtered, first)), scores = outputs if case["gradient"] else (outputs, None)

    total = exact.log_likelihood + ss.forward_algorithm(symbols)
    assert_mean(np.exp(totals - total), 1, resolution=0.1)
    chances = [chain_law(symbols[: t + 1])[1] for t in range(len(ys))]
    assert_mean(filtered, np.transpose([exact.means, chances]), resolution=0.04)
    smoothed = ss.smoothed_law(ys, NOISY)[0][1], chain_law(symbols)[0]
    assert_mean(first, smoothed, resolution=0.06)
    if case["gradient"]:
        assert_mean(scores, ss.kalman_score(ys, NOISY), resolution=0.4)

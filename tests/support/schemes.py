"""The table of schemes that the contract tests run over: a new scheme is one new row.

Compiling is nearly all of the suite's time, so tests share two problems: five weights,
few enough to list every outcome, and an odd 301.
"""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pytest

import jaxresample as jr
from tests.support import oracles


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    name: str
    function: Callable
    law: Callable
    options: dict = dataclasses.field(default_factory=dict)
    # Whether the mean counts are proportional to the weights, and the output sorted.
    unbiased: bool = True
    ordered: bool = False

    def __call__(self, key, log_weights, num_samples=None):
        """The ancestors, also of a weighted scheme."""
        draws = self.function(key, log_weights, num_samples, **self.options)
        return draws.ancestors if isinstance(draws, jr.Weighted) else draws

    def shifted(self, offset):
        """The same scheme for log-weights that are higher by ``offset``."""
        moved = {k: v + offset for k, v in self.options.items() if k.startswith("log_")}
        return dataclasses.replace(self, options=self.options | moved)


# Tests keep their log-weights at or below 0, the bound that one row is given.
SCHEMES = [
    Scheme("multinomial", jr.multinomial, oracles.multinomial),
    Scheme(
        "multinomial-ordered",
        jr.multinomial,
        oracles.ordered_multinomial,
        {"ordered": True},
        ordered=True,
    ),
    Scheme("stratified", jr.stratified, oracles.stratified, ordered=True),
    Scheme("systematic", jr.systematic, oracles.systematic, ordered=True),
    Scheme("residual", jr.residual, oracles.residual),
    Scheme("ssp", jr.ssp, oracles.ssp, ordered=True),
    Scheme("killing", jr.killing, oracles.rejection),
    Scheme("rejection", jr.rejection, oracles.rejection),
    Scheme(
        "rejection-bound",
        jr.rejection,
        partial(oracles.rejection, bound=1),
        {"log_max_weight": 0.0},
    ),
    Scheme("rejection-fresh", jr.rejection, oracles.multinomial, {"keep_first": False}),
    Scheme("metropolis", jr.metropolis, oracles.metropolis, unbiased=False),
    Scheme(
        "metropolis-steps",
        jr.metropolis,
        partial(oracles.metropolis, num_steps=2),
        {"num_steps": 2},
        unbiased=False,
    ),
    Scheme("megopolis", jr.megopolis, oracles.megopolis, unbiased=False),
    Scheme(
        "partial_rejection",
        jr.partial_rejection,
        partial(oracles.partial_rejection, cap=np.exp(-1.25)),
        {"log_cap": -1.25},
        unbiased=False,
    ),
    Scheme(
        "soft", jr.soft, partial(oracles.soft, alpha=0.7), {"alpha": 0.7}, unbiased=False
    ),
    Scheme(
        "chopthin",
        jr.chopthin,
        partial(oracles.law_of, oracles.chopthin_outcomes),
        unbiased=False,
        ordered=True,
    ),
    Scheme(
        "fearnhead_clifford",
        jr.fearnhead_clifford,
        partial(oracles.law_of, oracles.fearnhead_clifford_outcomes),
        unbiased=False,
        ordered=True,
    ),
]
BY_NAME = {scheme.name: scheme for scheme in SCHEMES}

# The quick suite leaves out a function's variants, and the near twins of other rows.
_TWINS = {"stratified", "killing", "soft", "megopolis", "partial_rejection"}
_TWINS |= {"fearnhead_clifford"}
_LONG = {name for name in BY_NAME if "-" in name} | _TWINS
every_scheme = pytest.mark.parametrize(
    "scheme",
    [
        pytest.param(scheme, id=name, marks=pytest.mark.long if name in _LONG else ())
        for name, scheme in BY_NAME.items()
    ],
)


def some_schemes(*quick, slow=()):
    """Only these rows, for a test of code that the other rows share with them."""
    rows = [
        pytest.param(BY_NAME[name], id=name, marks=pytest.mark.slow if name in slow else ())
        for name in (*quick, *slow)
    ]
    return pytest.mark.parametrize("scheme", rows)


def every_scheme_slow_except(*quick):
    """`every_scheme`, for tests that compile a program of their own for each row."""
    return some_schemes(*quick, slow=[name for name in BY_NAME if name not in quick])


# One row for each kind of loop. The other rows are built of these.
KINDS = ["systematic", "multinomial", "multinomial-ordered", "ssp", "rejection-bound"]
KINDS += ["metropolis", "chopthin"]


def every_loop_slow_except(*quick):
    """The same, but only for the `KINDS`."""
    return some_schemes(*quick, slow=[name for name in KINDS if name not in quick])


def log(weights):
    """Float32 log-weights, with -inf for zeros."""
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(weights, float)).astype(np.float32)


def random_log_weights(size, dead=0.3, seed=0):
    """The paper's weights with y = 1, of which a share is set to zero."""
    rng = np.random.default_rng(seed)
    log_weights = -0.5 * (rng.normal(size=size) - 1) ** 2
    return np.where(rng.random(size) < dead, -np.inf, log_weights).astype(np.float32)


WEIGHTS = np.array([0.13, 0.34, 0.0, 0.45, 0.08])
N = 301
LOG_WEIGHTS = random_log_weights(N)
REPEATS = 2**15


def keys(count=REPEATS, seed=0):
    return jax.random.split(jax.random.key(seed), count)


@functools.cache
def batched(scheme, num_samples):
    """The scheme compiled for a batch of keys, each with its own log-weights."""
    return jax.jit(jax.vmap(lambda key, lw: scheme(key, lw, num_samples)))


def repeat(scheme, log_weights, num_samples=None):
    """`REPEATS` independent draws. The log-weights are traced."""
    rows = np.broadcast_to(np.float32(log_weights), (REPEATS, len(log_weights)))
    return np.asarray(batched(scheme, num_samples)(keys(), rows))


@functools.cache
def eager(scheme, seed=0):
    """The draw from `LOG_WEIGHTS` that every transformed call has to match."""
    return np.asarray(scheme(jax.random.key(seed), LOG_WEIGHTS))


def assert_valid(ancestors, log_weights, num_samples=None):
    """The right shape and type, in range, and no particle of weight zero."""
    ancestors, log_weights = np.asarray(ancestors), np.asarray(log_weights)
    assert ancestors.dtype == np.int32
    assert ancestors.shape[-1] == (len(log_weights) if num_samples is None else num_samples)
    assert np.all((ancestors >= 0) & (ancestors < len(log_weights)))
    assert np.all(log_weights[ancestors] > -np.inf)

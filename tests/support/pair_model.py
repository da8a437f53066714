"""A hidden Markov model with all that makes smoothing hard, small enough to enumerate.

The state is a pytree of integers, some steps are impossible, the proposal is not the
transition, a symbol depends on both ends of its step, and one row is missing.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxresample as jr
from tests.support.state_space import START, TRANSITION

PROPOSAL = np.array([0.25, 0.35, 0.4])
# The probability of symbol 1, for each previous and new state.
ONE = np.array([[0.1, 0.7, 0.5], [0.9, 0.3, 0.6], [0.4, 0.8, 0.15]])
EMISSION = np.stack([1 - ONE, ONE])
SYMBOLS, OBSERVED = np.array([1, 0, 1]), np.array([True, False, True])
ROWS = SYMBOLS, OBSERVED


def _log(probabilities):
    return jnp.log(jnp.asarray(probabilities, float))


def _draw(key, probabilities):
    return {"state": jax.random.categorical(key, _log(probabilities))}


def log_transition(previous, x, row):
    (symbol, observed), step = row, (previous["state"], x["state"])
    return _log(TRANSITION)[step] + jnp.where(observed, _log(EMISSION)[symbol][step], 0)


def _propagate(key, previous, row):
    # Nothing corrects a proposal in a row that is not weighted.
    return _draw(
        key, jnp.where(row[1], PROPOSAL, jnp.asarray(TRANSITION)[previous["state"]])
    )


MODEL = jr.Model(
    init=lambda key: _draw(key, START),
    propagate=_propagate,
    log_weight=lambda previous, x, row: (
        log_transition(previous, x, row) - _log(PROPOSAL)[x["state"]]
    ),
)


def posterior():
    """The probability of each path of four states, as an array of shape (3, 3, 3, 3)."""
    law = START
    for symbol, observed in zip(*ROWS, strict=True):
        law = law[..., None] * TRANSITION * (EMISSION[symbol] if observed else 1)
    return law / law.sum()

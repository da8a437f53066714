"""Learns one proposal for all chains: each number's scale, and then their covariance.

Noise in the likelihood caps the acceptance rate, however short the steps. So some steps
are *probes*, of length zero, which measure that cap. The scale aims at a share of it.

Reference:
    Haario, Saksman and Tamminen (2001), An adaptive Metropolis algorithm. Sherlock,
    Thiery, Roberts and Rosenthal (2015), On the efficiency of pseudo-marginal random walk
    Metropolis algorithms.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxresample._xla.control import indices
from jaxresample.pmmh._types import ChainInfo, ChainState

_PROBE_EVERY = 5
# For a normal posterior, the best steps are accepted 0.23 to 0.5 times as often as probes,
# whatever the noise and the number of parameters.
_SHARE_OF_CAP = 0.35
# Where windows end, as shares of the warm-up. In the first, a step moves one number. The
# short ones forget the way in from the start. After the last, only the scale is tuned.
_WINDOW_ENDS = np.array([0.15, 0.2, 0.25, 0.3, 0.37, 0.45, 0.55, 0.9], np.float32)
# A chain whose log posterior is this far below the best one's, and as far again for each
# ten numbers, is lost. No unbiased estimate is too high by nearly so much.
_LOST = 40


class Window(NamedTuple):
    """What C chains have done since the covariance of their D numbers was last set.

    Positions count from each chain's place at that time, in units of ``factor``. Their
    covariance is then well conditioned, even if the posterior's is not.
    """

    factor: Array  # (D, D): the proposal when the window opened
    log_scales: Array  # (D,): what has been learned since, for each of its columns
    positions: Array  # (C, D)
    means: Array  # (C, D)
    squares: Array  # (D, D): the summed products of deviations from each chain's own mean
    num_steps: Array
    num_moves: Array  # of all chains

    @property
    def proposal(self) -> Array:
        return self.factor * jnp.exp(self.log_scales)[None]


def open_window(proposal: Array, num_chains: int) -> Window:
    """A window that has seen nothing."""
    places = jnp.zeros((num_chains, len(proposal)), proposal.dtype)
    zero = jnp.zeros((), proposal.dtype)
    return Window(proposal, places[0], places, places, jnp.zeros_like(proposal), zero, zero)


def is_probe(time: Array) -> Array:
    """Whether this step of the warm-up has length zero."""
    return time % _PROBE_EVERY == _PROBE_EVERY - 1


def shape_directions(normals: Array, started: Array, time: Array, length: Array) -> Array:
    """Turns (C, D) standard normal draws into what the proposal multiplies at this time.

    A chain has not ``started`` until it has a finite estimate. Until then it jumps from
    the user's start, by long and short steps in turn, which disperses the chains.
    """
    jumps = normals * 0.5 ** (time % 12).astype(normals.dtype)
    steps = normals * jnp.sqrt(_focus(normals, time, length))
    return jnp.where(started[:, None], steps, jumps)


def learn(
    window: Window,
    directions: Array,
    started: Array,
    info: ChainInfo,
    time: Array,
    length: Array,
) -> Window:
    """Takes in one step of all chains, at this time in a warm-up of this length."""
    (num_chains, size), dtype = directions.shape, directions.dtype
    ends, probe = _window_ends(length), is_probe(time)
    first = time < ends[0]

    # Steps push the scale up by their chance of acceptance, and probes push it down.
    chances = jnp.where(started, info.probability, 0).astype(dtype)
    push = jnp.where(
        probe,
        -_SHARE_OF_CAP * (_PROBE_EVERY - 1) * chances.mean(),
        (chances[:, None] * _focus(directions, time, length)).mean(0),
    )
    gain = jnp.where(
        first,
        min(1, 0.7 * num_chains / size),
        3 / (40 / num_chains + 2 + window.num_steps),
    )

    # Welford's update of the moments.
    moves = info.accepted & started & ~probe & ~first
    steps = directions * jnp.exp(window.log_scales)[None]
    positions = window.positions + jnp.where(moves[:, None], steps, 0)
    means = window.means + (positions - window.means) / (window.num_steps + 1)
    window = Window(
        factor=window.factor,
        log_scales=window.log_scales + gain * push,
        positions=positions,
        means=means,
        squares=window.squares + (positions - window.means).T @ (positions - means),
        num_steps=window.num_steps + 1,
        num_moves=window.num_moves + moves.sum(dtype=dtype),
    )
    return lax.cond(jnp.any(time + 1 == ends), _next_window, lambda same: same, window)


def rejoin(states: ChainState, log_priors: Array, time: Array, length: Array) -> ChainState:
    """Moves lost chains to the best one, between windows in the middle of the warm-up.

    Steps that suit the others would be too short to bring them in.
    """
    heights, size = states.log_likelihood + log_priors, states.proposal.shape[-1]
    due = jnp.any(time + 1 == _window_ends(length)[2:-1])
    lost = due & (heights < heights.max() - _LOST * (1 + size / 10))
    source = jnp.where(lost, lax.argmax(heights, 0, jnp.int32), indices(len(heights)))
    copies = jax.tree.map(lambda leaf: leaf[source], states)
    return replace(copies, num_steps=states.num_steps, num_invalid=states.num_invalid)


def _window_ends(length: Array) -> Array:
    return (length.astype(jnp.float32) * _WINDOW_ENDS).astype(jnp.int32)


def _focus(like: Array, time: Array, length: Array) -> Array:
    """The variance of each entry of the directions: 1, or at first all in one entry."""
    num_chains, size = like.shape
    steps_so_far = time - time // _PROBE_EVERY
    turns = (steps_so_far * num_chains + indices(num_chains)) % size
    one_each = size * jax.nn.one_hot(turns, size, dtype=like.dtype)
    return jnp.where(time < _window_ends(length)[0], one_each, 1)


def _next_window(window: Window) -> Window:
    num_chains, size = window.positions.shape
    covariance = window.squares / (num_chains * window.num_steps)
    # A window with few moves says little, so chains that stick keep their proposal.
    trust = window.num_moves / (window.num_moves + 5 + size**2)
    present = jnp.diag(jnp.exp(2 * window.log_scales))
    blend = trust * 2.38**2 / size * covariance + (1 - trust) * present
    root = jnp.linalg.cholesky(blend)
    proposal = jnp.where(jnp.isfinite(root).all(), window.factor @ root, window.proposal)
    return open_window(proposal, num_chains)

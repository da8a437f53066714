"""One resampling step, with its bookkeeping."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import Axes, Layout, require_a_weight_each, split
from jaxresample._ancestry.copying import copy_leaves
from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import as_log_weights, as_problem, plus_offset
from jaxresample._checks.require import is_traced
from jaxresample._numerics.summaries import summarise
from jaxresample._schemes.catalogue import for_shifted
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.options.live import as_num_live, weigh_live, with_live_count
from jaxresample._smc.options.lookahead import as_guesses, tilt, untilt
from jaxresample._smc.options.order import Order, with_order
from jaxresample._smc.population import population_for
from jaxresample._smc.resampler import (
    Draws,
    Resampler,
    as_threshold,
    draws_of,
    is_fixed_at,
    weigh_draws,
)
from jaxresample._smc.results import Resampled
from jaxresample._types import Key, Particles
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import mesh_of, sharded_like
from jaxresample._xla.indexing import take


def resample(
    key: Key,
    particles: Particles,
    log_weights: ArrayLike,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 1.0,
    num_samples: int | None = None,
    in_place: bool = False,
    order: Order | None = None,
    axes: Axes = 0,
    log_guesses: ArrayLike | None = None,
    num_live: ArrayLike | None = None,
) -> Resampled:
    """Resamples a weighted population if its effective sample size is low.

    The mean weight is kept (in expectation, by a weighted scheme), so
    `log_mean_weight` estimates the same evidence before and after. A skipped step
    returns its input and runs no scheme, also under ``vmap`` if no lane resamples.
    The new weights carry the gradient of the draws' probabilities.

    Args:
        key: A PRNG key.
        particles: A pytree of arrays, each with a particle axis of length N.
        log_weights: N log-weights, on any scale.
        scheme: Any scheme, with its options bound by ``functools.partial``.
        ess_threshold: Resample when the ESS is below this share of N: 0 is never,
            and 1 is always. It may be traced.
        num_samples: The new number of particles. Changing it needs a threshold of 1.
        in_place: Whether to use `permute` and `copy_in_place`.
        order: ``order(particles)`` gives a permutation, such as `hilbert_order`'s, in
            which the scheme sees the weights. Ancestors index the particles as given.
        axes: Which axis of each leaf is the particle axis, as for `gather`.
        log_guesses: N numbers. The ESS test and the draw use weight times guess, and each
            new weight is then divided by its ancestor's guess.
        num_live: How many slots get a draw, which may be traced. They come first, and the
            others get weight zero. It needs a threshold of 1 and an unweighted scheme.

    Returns:
        The particles, their log-weights, their ancestors, and whether it resampled.

    Example:
        >>> x, w = jnp.array([0, 10, 20, 30]), jnp.array([0.75, 0.25, 0.0, 0.0])
        >>> new = jaxresample.resample(key, x, jnp.log(w))
        >>> print(new.particles, jnp.exp(new.log_weights).round(3))
        [ 0  0  0 10] [0.25 0.25 0.25 0.25]

    Reference:
        Ścibior and Wood (2021), Differentiable particle filtering without modifying
        the forward pass.
    """
    require_scheme(scheme)
    given, offset = as_log_weights(log_weights)
    scheme = for_shifted(scheme, log_weights, offset)
    key, checked, num_samples = as_problem(key, given, num_samples)
    threshold, size = as_threshold(ess_threshold), len(checked)
    leaves, layout = split(particles, axes)
    require_a_weight_each(particles, layout.size, checked, has_axes=True)
    is_redrawn = is_fixed_at(threshold, 1) and not in_place
    if num_samples != size and not is_redrawn:
        raise ValueError(
            f"Going from {size} to {num_samples} particles needs a concrete "
            "ess_threshold=1 and in_place=False, since shapes cannot depend on the ESS."
        )
    if num_live is not None and not is_redrawn:
        raise ValueError(
            "num_live needs a concrete ess_threshold=1 and in_place=False, since the live "
            "particles must be drawn into the first slots."
        )
    to_draw_by = checked
    if log_guesses is not None:
        guesses, to_draw_by = tilt(checked, as_guesses(log_guesses, checked))
    population = population_for(size, in_place, axes=layout.axes)
    draw = draws_of(scheme, population, num_samples, rescaled=log_guesses is not None)
    if num_live is not None:
        live = as_num_live(num_live, num_samples)
        draw = with_live_count(draw, scheme, live, num_samples)
    if order is not None:
        draw = with_order(draw, order, living=partial(_without_the_dead, layout))
    resampler = Resampler(population, draw, threshold)
    due = resampler.is_due(lambda: summarise(to_draw_by)[0])
    if is_traced(due):
        new = resampler(key, leaves, to_draw_by, *summarise(to_draw_by))
    elif due:
        # The scheme runs as a call of its own, so it checks concrete values as always.
        draws = draw(key, leaves, to_draw_by)
        new = _copy(draws, leaves, to_draw_by, layout.axes, bool(in_place))
    else:
        new = Resampled(leaves, to_draw_by, *_no_draws(size))
    after = new.log_weights
    if log_guesses is not None:
        guessed = take(guesses, new.ancestors)
        after = untilt(after, guessed, new.resampled, checked)
    if num_live is not None:
        after = weigh_live(after, live)
    after = sharded_like(plus_offset(after, offset), given)
    return Resampled(layout.join(new.particles), after, new.ancestors, new.resampled)


@jax.jit(static_argnames=("axes", "in_place"))
def _copy(
    draws: Draws,
    leaves: list[Array],
    log_weights: Array,
    axes: tuple[int, ...],
    in_place: bool,
) -> Resampled:
    """All that follows the scheme, as one program, so that a plain call is quick."""
    population = population_for(len(log_weights), in_place, axes=axes)
    with mesh_of((draws, log_weights)):
        ancestors, new = weigh_draws(
            population, draws, log_weights, summarise(log_weights)[1]
        )
    return Resampled(population.copy(leaves, ancestors), new, ancestors, jnp.array(True))


@jax.jit(static_argnames="size")
def _no_draws(size: int) -> tuple[Array, Array]:
    return indices(size), jnp.array(False)


def _without_the_dead(layout: Layout, leaves: list[Array], log_weights: Array) -> Particles:
    """The user's pytree, with a copy of a live particle in place of each dead one."""
    return layout.join(copy_leaves(leaves, _living_slots(log_weights), layout.axes))


@jax.jit
def _living_slots(log_weights: Array) -> Array:
    return replace_dead(indices(len(log_weights)), log_weights)

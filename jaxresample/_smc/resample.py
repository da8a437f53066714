"""One resampling step, with its bookkeeping."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import Axes, Layout, split
from jaxresample._ancestry.conversions import as_ancestors
from jaxresample._ancestry.copying import copy_leaves
from jaxresample._ancestry.survivors import replace_dead
from jaxresample._checks.inputs import as_log_weights, as_problem, plus_offset
from jaxresample._checks.require import is_traced
from jaxresample._numerics.summaries import summarise
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.pieces.order import Order, sorter
from jaxresample._smc.population import population_for
from jaxresample._smc.resampler import Draws, Resampler, as_threshold, weigh_draws
from jaxresample._smc.results import Resampled as Resampled  # Pickles look for it here.
from jaxresample._smc.scale import for_shifted
from jaxresample._types import Key, Particles
from jaxresample._xla.control import indices
from jaxresample._xla.explicit import mesh_of, sharded_like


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
    key, log_weights, num_samples = as_problem(key, given, num_samples)
    threshold, size = as_threshold(ess_threshold), len(log_weights)
    leaves, layout = split(particles, axes)
    if layout.size not in (size, None):
        raise ValueError(
            f"There are {layout.size} particles but {size} log_weights. The particle axis "
            "must come first in every leaf, or be given in axes."
        )
    if num_samples != size and (in_place or is_traced(threshold) or threshold != 1):
        raise ValueError(
            f"Going from {size} to {num_samples} particles needs a concrete "
            "ess_threshold=1 and in_place=False, since shapes cannot depend on the ESS."
        )
    population = population_for(size, in_place, axes=list(layout.axes))
    sort = sorter(order, living=partial(_without_the_dead, layout))
    resampler = Resampler(population, scheme, threshold, num_samples, sort)
    due = resampler.is_due(lambda: summarise(log_weights)[0])
    if is_traced(due):
        new = resampler(key, leaves, log_weights, *summarise(log_weights))
    elif due:
        # The scheme runs as a call of its own, so it checks concrete values as always.
        draws = resampler.draw(key, leaves, log_weights)
        new = _copy(draws, leaves, log_weights, layout.axes, bool(in_place))
    else:
        new = Resampled(leaves, log_weights, *_no_draws(size))
    new_log_weights = sharded_like(plus_offset(new.log_weights, offset), given)
    return Resampled(
        layout.join(new.particles), new_log_weights, new.ancestors, new.resampled
    )


@jax.jit(static_argnames=("axes", "in_place"))
def _copy(
    draws: Draws,
    leaves: list[Array],
    log_weights: Array,
    axes: tuple[int, ...],
    in_place: bool,
) -> Resampled:
    """All that follows the scheme, as one program, so that a plain call is quick."""
    population = population_for(len(log_weights), in_place)
    with mesh_of((draws, log_weights)):
        ancestors, new = weigh_draws(
            population, draws, log_weights, summarise(log_weights)[1]
        )
    copies = copy_leaves(leaves, as_ancestors(ancestors, len(log_weights)), axes, in_place)
    return Resampled(copies, new, ancestors, jnp.array(True))


@jax.jit(static_argnames="size")
def _no_draws(size: int) -> tuple[Array, Array]:
    return indices(size), jnp.array(False)


def _without_the_dead(layout: Layout, leaves: list[Array], log_weights: Array) -> Particles:
    """The user's pytree, with a copy of a live particle in place of each dead one."""
    return layout.join(copy_leaves(leaves, _living_slots(log_weights), layout.axes))


@jax.jit
def _living_slots(log_weights: Array) -> Array:
    return replace_dead(indices(len(log_weights)), log_weights)

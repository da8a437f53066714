"""One resampling step, with its bookkeeping."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxresample._ancestry.copying import count_particles
from jaxresample._checks.data import on_device
from jaxresample._checks.inputs import as_log_weights, as_problem
from jaxresample._checks.require import is_traced
from jaxresample._numerics.summaries import summarise
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.pieces.order import Order, sorter
from jaxresample._smc.population import population_for
from jaxresample._smc.resampler import Resampler, as_threshold
from jaxresample._smc.results import Resampled as Resampled  # Pickles look for it here.
from jaxresample._smc.scale import for_shifted
from jaxresample._types import Key, Particles
from jaxresample._xla.explicit import replicated, sharded_like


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
) -> Resampled:
    """Resamples a weighted population if its effective sample size is low.

    The mean weight is kept (in expectation, by a weighted scheme), so
    `log_mean_weight` estimates the same evidence before and after. A skipped step
    returns its input and runs no scheme, also under ``vmap`` if no lane resamples.
    The new weights carry the gradient of the draws' probabilities.

    Args:
        key: A PRNG key.
        particles: A pytree whose leaves all have a leading axis of length N.
        log_weights: N log-weights, on any scale.
        scheme: Any scheme, with its options bound by ``functools.partial``.
        ess_threshold: Resample when the ESS is below this share of N: 0 is never,
            and 1 is always. It may be traced.
        num_samples: The new number of particles. Changing it needs a threshold of 1.
        in_place: Whether to use `permute` and `copy_in_place`.
        order: ``order(particles)`` gives a permutation, such as `hilbert_order`'s, in
            which the scheme sees the weights. Ancestors index the particles as given.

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
    if count_particles(particles) not in (size, None):
        raise ValueError(
            f"There are {count_particles(particles)} particles but {size} log_weights. "
            "The particle axis must come first in every leaf."
        )
    if num_samples != size and (in_place or is_traced(threshold) or threshold != 1):
        raise ValueError(
            f"Going from {size} to {num_samples} particles needs a concrete "
            "ess_threshold=1 and in_place=False, since shapes cannot depend on the ESS."
        )
    particles = on_device(particles, "particles")
    population = population_for(size, in_place)
    resampler = Resampler(population, scheme, threshold, num_samples, sorter(order))
    whole = jax.tree.map(replicated, particles)
    new = resampler(key, whole, log_weights, *summarise(log_weights))
    return new._replace(
        particles=jax.tree.map(sharded_like, new.particles, particles),
        log_weights=sharded_like(new.log_weights + offset, given),
        resampled=jnp.asarray(new.resampled),
    )

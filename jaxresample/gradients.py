"""Ways for ``jax.grad`` to estimate a filter's derivatives: values for ``gradient=``.

None of them changes a value, and none costs anything unless a derivative is taken. Below,
sg is ``stop_gradient``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._ancestry.survivors import replace_dead, select
from jaxresample._checks.inputs import as_scalar, as_size, is_given
from jaxresample._checks.require import require
from jaxresample._numerics.log_weights import nan_unless
from jaxresample._random.bits import Seed, random_bits, uniform_index
from jaxresample._smc.batching import CheckedModel, SlotKeys, for_each_particle
from jaxresample._smc.model import LogDensity
from jaxresample._smc.pieces.gradient import Gradient
from jaxresample._smc.pieces.transition import ModelAtRow, Transition
from jaxresample._types import Particles, Row
from jaxresample._xla.control import indices, kernel
from jaxresample._xla.derivatives import detached, differentiated_as, zero_with_derivative
from jaxresample._xla.loops.threads import on_all_cores
from jaxresample._xla.tracing import as_constant, with_derivatives_of

__all__ = ["discounted", "smoothed"]


def smoothed(log_propagate: LogDensity, *, num_proposals: int = 1) -> Gradient:
    """A gradient whose variance grows only in proportion to the number of rows.

    Each particle takes its derivative from its own parent and from another that might have
    been its parent, in O(N) time. States may be discrete. It cannot follow a ``move``.

    Args:
        log_propagate: ``log_propagate(previous, x, data_t)`` gives the log density, or log
            probability, that ``model.propagate`` draws ``x``, for one particle. It must
            have every term that depends on a parameter or on ``previous``. If it is not
            finite for a step that was drawn, the gradient is NaN.
        num_proposals: How many other parents each particle tries. More of them lower the
            variance when a transition is narrow or has many dimensions.

    Returns:
        A value for ``gradient=``.

    Example:
        >>> def log_likelihood(p):
        ...     coin = jaxresample.Model(
        ...         init=lambda key: False,
        ...         propagate=lambda key, _, y: jax.random.bernoulli(key, p),
        ...         log_weight=lambda _, x, y: jnp.where(x == y, 0.0, -jnp.inf),
        ...     )
        ...     log_propagate = lambda _, x, y: jnp.log(jnp.where(x, p, 1 - p))
        ...     gradient = jaxresample.gradients.smoothed(log_propagate)
        ...     return jaxresample.particle_filter(
        ...         key, coin, [True], 100, gradient=gradient
        ...     ).log_likelihood
        >>> print(f"{jax.grad(log_likelihood)(0.5):.2f}")
        2.00

    Reference:
        Poyiadjis, Doucet and Singh (2011), Particle approximations of the score and
        observed information matrix in state space models. Olsson and Westerborn (2017),
        Efficient particle-based online smoothing in general hidden Markov models. Dau and
        Chopin (2023), On backward smoothing algorithms.
    """
    if not is_given(log_propagate, "log_propagate", "previous, x, data_t"):
        raise TypeError(
            "log_propagate must be a function of (previous, x, data_t). For a simulator "
            "that has no density, use gradients.discounted."
        )
    return _Smoothed(log_propagate, as_size(num_proposals, "num_proposals", least=1))


def discounted(alpha: ArrayLike = 0.97) -> Gradient:
    """A gradient that forgets old weights, for a simulator that has no density.

    It has less variance than the default, and a bias that more particles do not remove. As
    with the default, derivatives pass through the model's draws.

    Args:
        alpha: The share of each weight's derivative that is kept from one row to the next,
            from 0 to 1. With 1 nothing is forgotten.

    Returns:
        A value for ``gradient=``.

    Example:
        >>> def log_likelihood(shift):
        ...     model = jaxresample.Model(
        ...         init=lambda key: 0.0,
        ...         propagate=lambda key, x, y: x + shift,
        ...         log_weight=lambda _, x, y: -0.5 * (y - x) ** 2,
        ...     )
        ...     gradient = jaxresample.gradients.discounted(0.9)
        ...     return jaxresample.particle_filter(
        ...         key, model, [3.0], 100, gradient=gradient
        ...     ).log_likelihood
        >>> print(f"{jax.grad(log_likelihood)(1.0):.2f}")
        2.00

    Reference:
        Tan, Hooker and Ionides (2024), Accelerated inference for partially observed Markov
        processes using automatic differentiation: MOP-alpha.
    """
    share = as_scalar(alpha, "alpha")
    require(lambda: (share >= 0) & (share <= 1), "alpha must be between 0 and 1.")
    return _Discounted(share)


class _Discounted(Gradient):
    """Before each row, w becomes ``sg(w) + alpha (w - sg(w))``."""

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = alpha

    def attach(self, model: ModelAtRow, step: Transition) -> Transition:
        old = step.previous_log_weights
        kept = detached(old) + jnp.asarray(self.alpha, old.dtype) * zero_with_derivative(
            old
        )
        # The row's increment is then logsumexp(w + log_weight) - logsumexp(w).
        new = differentiated_as(kept - jax.nn.logsumexp(kept), old)
        return super().attach(model, step._replace(previous_log_weights=new))


class _Parents(NamedTuple):
    """A candidate parent for each particle."""

    particles: Particles
    log_weights: Array


class _Smoothed(Gradient):
    """One Metropolis step towards the law of each particle's parent, given the particle.

    The draws x are constants. That law gives parent j the log-probability, less a constant,

        v(j, i) = w[j] + log_propagate(previous[j], x[i]) + log_weight(previous[j], x[i]).

    The chain starts at i, proposes a uniform J, and accepts with probability
    p = min(1, exp(v(J, i) - v(i, i))). The new log-weight takes its derivatives from the
    average over the chain's start and end:

        log((1 - p / 2) exp(v(i, i) - sg v(i, i)) + (p / 2) exp(v(J, i) - sg v(J, i))).

    Averaging the exponentials, not the logs, makes second derivatives right too.
    """

    scheme_has_derivative = False
    follows_lineages = False

    def __init__(self, log_propagate: LogDensity, num_proposals: int) -> None:
        self.log_propagate, self.num_proposals = log_propagate, num_proposals

    def prepare(self, model: CheckedModel, moves: bool) -> CheckedModel:
        if moves:
            raise ValueError(
                "gradients.smoothed cannot follow a move: the move changes the particles "
                "by a law whose derivative log_propagate does not give. Pass move=None "
                "when you take this gradient."
            )

        def propagate(keys: SlotKeys, previous: Particles, data_t: Row) -> Particles:
            return as_constant(lambda: model.propagate(keys, previous, data_t))

        return model._replace(propagate=propagate)

    def attach(self, model: ModelAtRow, step: Transition) -> Transition:
        step = step._replace(particles=detached(step.particles))
        each = for_each_particle(self.log_propagate, "log_propagate")
        log_propagate = model.population.with_auto_axes(each, split=[0, 1])
        before, after = with_derivatives_of(
            lambda: (
                _predictive(log_propagate, step, model.row.data),
                self._averaged(log_propagate, model, step),
            ),
            (step.previous_log_weights, step.log_weights),
        )
        return step._replace(previous_log_weights=before, log_weights=after)

    def _averaged(
        self, log_propagate: LogDensity, model: ModelAtRow, step: Transition
    ) -> Array:
        population = model.population
        # A survivor stands in for each dead particle, whose derivative may be NaN.
        own = _Parents(step.previous, step.previous_log_weights)
        own, x = replace_dead((own, step.particles), step.log_weights)
        living = replace_dead(step.previous, step.previous_log_weights)
        candidates = _Parents(living, step.previous_log_weights)

        def v(parents: _Parents) -> Array:
            log_density = log_propagate(parents.particles, x, model.row.data)
            return parents.log_weights + log_density + model.weigh(parents.particles, x)

        v_own = v(own)
        from_own = jnp.exp(zero_with_derivative(v_own))

        def add_proposal(total: Array, number: Array) -> tuple[Array, None]:
            j = _uniform_slots(model.seed, population.slots(), on_all_cores(number, total))
            proposed = jax.tree.map(lambda leaf: population.look_up(leaf, j), candidates)
            log_ratio = as_constant(lambda: v(proposed) - v_own)
            p = jnp.where(log_ratio > -jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
            # An impossible parent is not differentiated, as 0 times its NaN would be NaN.
            from_proposed = jnp.exp(zero_with_derivative(v(select(p > 0, proposed, own))))
            return total + p / (2 * self.num_proposals) * (from_proposed - from_own), None

        total = lax.scan(add_proposal, from_own, indices(self.num_proposals))[0]
        return jnp.log(total) * (1 + _nan_if_ruled_out(v_own, step.log_weights))


def _predictive(log_propagate: LogDensity, step: Transition, data_t: Row) -> Array:
    """The log-weights under which the new particles predict the row, for a tracker."""
    previous, x = replace_dead((step.previous, step.particles), step.previous_log_weights)
    defined = as_constant(lambda: jnp.isfinite(log_propagate(previous, x, data_t)))
    previous, x = replace_dead((previous, x), jnp.where(defined, 0, -jnp.inf))
    return step.previous_log_weights + log_propagate(previous, x, data_t)


def _nan_if_ruled_out(v_own: Array, log_weights: Array) -> Array:
    """NaN for each live particle whose own step ``log_propagate`` rules out, or else 0."""
    allowed = jnp.isfinite(v_own) | ~jnp.isfinite(log_weights)
    require(
        lambda: allowed,
        "log_propagate is not finite for the step that model.propagate drew for particle "
        "{index}, so the gradient is NaN. It must be the density of what propagate draws.",
    )
    return nan_unless(allowed).astype(v_own.dtype)


@kernel()
def _uniform_slots(seed: Seed, slots: Array, number: Array) -> Array:
    # The model's own keys use step 0 of this seed.
    return uniform_index(random_bits(seed, slots, ~number), len(slots))[0]

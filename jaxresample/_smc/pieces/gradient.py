"""``gradient=``: which derivatives the particles and weights of a row carry."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import replace_dead, reweigh, select
from jaxresample._smc.batching import CheckedModel
from jaxresample._smc.pieces.transition import ModelAtRow, Transition
from jaxresample._types import Particles
from jaxresample._xla.control import only_if
from jaxresample._xla.derivatives import detached, zero_with_derivative
from jaxresample._xla.tracing import with_derivatives_of


class Gradient:
    """The default: derivatives follow each particle's lineage, through the model's draws.

    `jaxresample.gradients` has the others. None of them changes a value.

    Reference:
        Ścibior and Wood (2021), Differentiable particle filtering without modifying the
        forward pass.
    """

    # Whether the weights of a weighted scheme keep the derivative that it gave them.
    scheme_has_derivative = True
    # Whether a weight's derivative is that of its particle's whole lineage.
    follows_lineages = True

    def prepare(self, model: CheckedModel, moves: bool) -> CheckedModel:
        """The model as this gradient needs it. ``moves`` says whether there is a move."""
        return model

    def attach(self, model: ModelAtRow, step: Transition) -> Transition:
        """The same values, with their derivatives."""
        # A particle that dies in this row may have a NaN derivative, which its weight of
        # zero would not cancel. So a derivative runs the row again without such particles.
        rerun = _rerun_copies if model.functions.splittable else _rerun_population

        def again() -> tuple[Particles, Array]:
            particles, log_g = rerun(model, step)
            return particles, reweigh(step.previous_log_weights, log_g)

        particles, log_weights = with_derivatives_of(
            again, (step.particles, step.log_weights)
        )
        return step._replace(particles=particles, log_weights=log_weights)

    def lineage_guard(self, log_weights: Array) -> Array:
        """Zero, with a NaN derivative unless derivatives follow lineages."""
        if self.follows_lineages:
            return jnp.zeros((), log_weights.dtype)
        return zero_with_derivative(jnp.sum(log_weights) * jnp.inf * 0)


class NoGradient(Gradient):
    """For a filter that is never differentiated, and need not trace its derivatives."""

    def attach(self, model: ModelAtRow, step: Transition) -> Transition:
        return step


def as_gradient(gradient: Gradient | None) -> Gradient:
    """Refuses anything but None or a value from `jaxresample.gradients`."""
    if gradient is not None and not isinstance(gradient, Gradient):
        raise TypeError(
            "gradient must be None, gradients.smoothed(log_propagate) or "
            f"gradients.discounted(), got {gradient!r}."
        )
    return gradient or Gradient()


def _rerun_copies(model: ModelAtRow, step: Transition) -> tuple[Particles, Array]:
    """Each dead slot repeats a survivor's step, with the survivor's noise too."""
    return model.run(
        *replace_dead((model.population.slots(), step.previous), step.log_weights)
    )


def _rerun_population(model: ModelAtRow, step: Transition) -> tuple[Particles, Array]:
    """Survivors replace the dead before ``propagate``, and again before ``log_weight``.

    This is for a `BatchedModel`, which cannot repeat one particle's noise.
    """
    slots, log_weights = model.population.slots(), step.log_weights
    alive = log_weights != -jnp.inf
    given = replace_dead(step.previous, step.previous_log_weights)
    survivors = replace_dead(step.previous, log_weights)

    def changes_a_survivor() -> Array:
        trial = select(alive, model.propagate(slots, detached(survivors)), step.particles)
        same = jax.tree.map(_is_close, detached(trial), detached(step.particles))
        return ~jnp.all(jnp.stack(jax.tree.leaves(same)))

    # If the particles interact, replacing those that die would give a wrong derivative.
    some_die = jnp.any(~alive & (step.previous_log_weights != -jnp.inf))
    interact = only_if(some_die, changes_a_survivor, jnp.array(False))
    previous = select(jnp.broadcast_to(interact, alive.shape), given, survivors)
    particles = model.propagate(slots, previous)
    return particles, model.weigh(*replace_dead((previous, particles), log_weights))


def _is_close(first: Array, second: Array) -> Array:
    if jnp.issubdtype(first.dtype, jnp.inexact):
        return jnp.allclose(first, second, rtol=1e-4, atol=1e-6, equal_nan=True)
    return jnp.all(first == second)

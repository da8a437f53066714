"""``gradient=``: which derivatives the particles and weights of a row carry."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxresample._ancestry.survivors import replace_dead, reweigh, select
from jaxresample._checks.narrowing import warn
from jaxresample._random.slots import SlotKeys
from jaxresample._smc.core import FeynmanKac, Parents, RowKeys, Transition, advance
from jaxresample._smc.model import CheckedModel, Rows
from jaxresample._types import Particles, PyTree
from jaxresample._xla.control import only_if
from jaxresample._xla.derivatives import detached
from jaxresample._xla.flows import watching_discrete_draws, watching_steps
from jaxresample._xla.tracing import is_transformed, with_derivatives_of

_REMEDIES = {
    "model.init": "Make that draw in the first row of propagate, and pass "
    "gradient=gradients.smoothed(log_propagate).",
    "model.propagate": "Pass gradient=gradients.smoothed(log_propagate).",
    "move": "An accept step is such a draw. Pass move=None when you take a gradient.",
}


class Gradient:
    """The default: derivatives follow each particle's lineage, through the model's draws.

    `jaxresample.gradients` has the others. None of them changes a value.

    Reference:
        Ścibior and Wood (2021), Differentiable particle filtering without modifying the
        forward pass.
    """

    def require_suitable(self, fk: FeynmanKac) -> None:
        """Refuses a model whose derivative this gradient cannot give."""

    def wrap(self, inner: FeynmanKac) -> FeynmanKac:
        """The same model, whose rows go through `attach`."""

        def mutate(
            fk: FeynmanKac, keys: RowKeys, parents: Parents, row: Rows
        ) -> Transition:
            slot_keys = SlotKeys(keys.slots, fk.population.slots())
            return self.attach(fk, slot_keys, inner.mutate(fk, keys, parents, row), row)

        init = partial(warning_of_discrete_draws, "model.init", inner.model.init)
        return replace(inner, model=inner.model._replace(init=init), mutate=mutate)

    def attach(
        self, fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
    ) -> Transition:
        """The same values, with their derivatives."""
        # A particle that dies in this row may have a NaN derivative, which its weight of
        # zero would not cancel. So a derivative runs the row again without such particles.
        rerun = _rerun_copies if fk.model.splittable else _rerun_population
        fk = replace(fk, model=_with_warnings(fk.model))

        def again() -> tuple[Particles, Array]:
            particles, log_g = rerun(fk, keys, new, row)
            return particles, reweigh(new.parents.log_weights, log_g)

        values = with_derivatives_of(again, (new.particles, new.log_weights))
        return Transition(new.parents, *values)


def with_gradient(fk: FeynmanKac, gradient: Gradient | None) -> FeynmanKac:
    """The same model with this gradient. A plain call has no derivatives to trace."""
    if gradient is not None and not isinstance(gradient, Gradient):
        raise TypeError(
            "gradient must be None, gradients.smoothed(log_propagate) or "
            f"gradients.discounted(), got {gradient!r}."
        )
    gradient = gradient or Gradient()
    gradient.require_suitable(fk)
    return gradient.wrap(fk) if is_transformed() else fk


def warning_of_discrete_draws(
    name: str, draw: Callable[..., Particles], *args: PyTree
) -> Particles:
    """``draw(*args)``, which warns if a derivative is lost in a discrete draw."""
    return watching_discrete_draws(lambda: draw(*args), _warning_for(name))


# A trace holds this function, and is recognised again only if it holds the same one.
@cache
def _warning_for(name: str) -> Callable[[], None]:
    return partial(
        warn,
        f"{name} makes a discrete draw whose law depends on what is being differentiated. "
        "No derivative passes through such a draw, so the gradient is wrong. "
        f"{_REMEDIES[name]} If you mean to leave that part out, apply "
        "jax.lax.stop_gradient to the draw's parameters.",
    )


def _with_warnings(model: CheckedModel) -> CheckedModel:
    """The same model, which warns where a derivative cannot pass through its draws."""

    def log_weight(previous: Particles, particles: Particles, row: Rows) -> Array:
        return watching_steps(
            lambda both: model.log_weight(both[0], both[1], row),
            (previous, particles),
            _warn_of_a_step,
        )

    propagate = partial(warning_of_discrete_draws, "model.propagate", model.propagate)
    return model._replace(propagate=propagate, log_weight=log_weight)


def _warn_of_a_step() -> None:
    warn(
        "model.log_weight is a step function of a part of the state, so no derivative "
        "passes through that part, and the gradient is wrong. Pass "
        "gradient=gradients.smoothed(log_propagate), or smooth the step."
    )


def _rerun_copies(
    fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
) -> tuple[Particles, Array]:
    """Each dead slot repeats a survivor's step, with the survivor's noise too."""
    slots, previous = replace_dead((keys.slots, new.parents.particles), new.log_weights)
    return advance(fk, keys._replace(slots=slots), previous, row)


def _rerun_population(
    fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
) -> tuple[Particles, Array]:
    """Survivors replace the dead before ``propagate``, and again before ``log_weight``.

    This is for a `BatchedModel`, which cannot repeat one particle's noise.
    """
    parents, alive = new.parents, new.log_weights != -jnp.inf
    given = replace_dead(parents.particles, parents.log_weights)
    survivors = replace_dead(parents.particles, new.log_weights)

    def changes_a_survivor() -> Array:
        trial = fk.model.propagate(keys, detached(survivors), row)
        trial = select(alive, trial, new.particles)
        same = jax.tree.map(_is_close, detached(trial), detached(new.particles))
        return ~jnp.all(jnp.stack(jax.tree.leaves(same)))

    # If the particles interact, replacing those that die would give a wrong derivative.
    some_die = jnp.any(~alive & (parents.log_weights != -jnp.inf))
    interact = only_if(some_die, changes_a_survivor, jnp.array(False))
    previous = select(jnp.broadcast_to(interact, alive.shape), given, survivors)
    particles = fk.model.propagate(keys, previous, row)
    previous, living = replace_dead((previous, particles), new.log_weights)
    return particles, fk.model.log_weight(previous, living, row)


def _is_close(first: Array, second: Array) -> Array:
    if jnp.issubdtype(first.dtype, jnp.inexact):
        return jnp.allclose(first, second, rtol=1e-4, atol=1e-6, equal_nan=True)
    return jnp.all(first == second)

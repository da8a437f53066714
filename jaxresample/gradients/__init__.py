"""Ways for ``jax.grad`` to estimate a filter's derivatives: values for ``gradient=``.

None of them changes a value, and none costs anything unless a derivative is taken. Below,
sg is ``stop_gradient``.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_scalar, as_size, is_given
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import is_traced, require
from jaxresample._random.slots import SlotKeys
from jaxresample._smc.core import FeynmanKac, Transition
from jaxresample._smc.model import LogDensity, Rows
from jaxresample._smc.options.gradient import Gradient
from jaxresample._xla.derivatives import (
    detached,
    differentiated_as,
    watched,
    zero_with_derivative,
)
from jaxresample.gradients._smoothed import _Smoothed

__all__ = ["discounted", "smoothed"]


def smoothed(log_propagate: LogDensity, *, num_proposals: int = 1) -> Gradient:
    """A gradient whose variance grows only in proportion to the number of rows.

    Each particle takes its derivative from its own parent and from another that might have
    been its parent, in O(N) time. States may be discrete, and a part of the state that
    has no noise keeps its own derivative. It cannot follow a ``move``.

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
    with the default, derivatives pass through the model's draws. A second derivative is
    badly biased, and warns unless ``alpha`` is a concrete 1.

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

    def attach(
        self, fk: FeynmanKac, keys: SlotKeys, new: Transition, row: Rows
    ) -> Transition:
        old = new.parents.log_weights
        alpha = jnp.asarray(self.alpha, old.dtype)
        kept = detached(old) + alpha * zero_with_derivative(old)
        if is_traced(self.alpha) or np.asarray(self.alpha) < 1:
            kept = watched(kept, _warn_of_a_biased_hessian, order=2)
        # The row's increment is then logsumexp(w + log_weight) - logsumexp(w).
        kept = differentiated_as(kept - jax.nn.logsumexp(kept), old)
        parents = new.parents._replace(log_weights=kept)
        return super().attach(fk, keys, new._replace(parents=parents), row)


def _warn_of_a_biased_hessian() -> None:
    warn(
        "A second derivative under gradients.discounted with alpha below 1 is biased, and "
        "standard errors from it can be far too small. Take it with gradients.smoothed or "
        "gradient=None, or get an interval from a profile likelihood."
    )

"""Values whose derivatives come from another computation, at every order."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxresample._types import PyTree

T = TypeVar("T")

# This is a primitive because JAX can drop a custom_jvp rule while it differentiates a
# scan. A second derivative would then be wrong, with no error.
_zero = Primitive("zero_with_derivative")
_zero.def_impl(jnp.zeros_like)
_zero.def_abstract_eval(lambda x: x)
mlir.register_lowering(_zero, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.primitive_jvps[_zero] = lambda primals, tangents: (_zero.bind(*primals), tangents[0])
batching.primitive_batchers[_zero] = lambda args, axes: (_zero.bind(*args), axes[0])


def zero_with_derivative(x: Array) -> Array:
    """``x - stop_gradient(x)``, but 0 even for an infinite or NaN ``x``.

    Unless a derivative is taken, XLA deletes the work of computing ``x``.
    """
    return _zero.bind(x)


def _watched_jvp(
    primals: list[Array], tangents: list[Array], *, notify: Callable[[], None], order: int
) -> tuple[Array, Array]:
    if order == 1:
        notify()
        return primals[0], tangents[0]
    return _watched.bind(*primals, notify=notify, order=order - 1), tangents[0]


_watched = Primitive("watched")
_watched.def_impl(lambda x, **_: x)
_watched.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_watched, lambda context, x, **_: [x])
ad.primitive_jvps[_watched] = _watched_jvp
batching.primitive_batchers[_watched] = lambda args, axes, **params: (
    _watched.bind(*args, **params),
    axes[0],
)


def watched(x: Array, notify: Callable[[], None], order: int = 1) -> Array:
    """The same array. ``notify()`` runs if JAX traces a derivative of it of this order."""
    return _watched.bind(x, notify=notify, order=order)


def differentiated_as(twins: T, values: T) -> T:
    """A pytree of values, each with the derivatives of its twin in place of its own."""

    def one(twin: Array, value: Array) -> Array:
        if not _has_derivative(value):
            return value
        return lax.stop_gradient(value) + zero_with_derivative(twin)

    return jax.tree.map(one, twins, values)


def detached(values: T) -> T:
    """``stop_gradient`` for a pytree that may hold integers and keys too."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if _has_derivative(x) else x, values)


def only_if_differentiated(inputs: PyTree, compute: Callable[[], T], values: T) -> T:
    """``compute()`` if any of its inputs has a derivative, and otherwise ``values``.

    This is for work with side effects, which XLA would not delete.
    """
    floats = [leaf for leaf in jax.tree.leaves(inputs) if _has_derivative(leaf)]
    return lax.cond(_is_differentiated(floats), compute, lambda: detached(values))


@jax.custom_jvp
def _is_differentiated(values: PyTree) -> Array:
    return jnp.array(False)


@_is_differentiated.defjvp
def _it_is(primals: PyTree, tangents: PyTree) -> tuple[Array, PyTree]:
    return jnp.array(True), jax.custom_derivatives.zero_from_primal(jnp.array(True))


def _has_derivative(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)

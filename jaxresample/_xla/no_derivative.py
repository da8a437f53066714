"""Refusing a derivative that would be wrong, at the moment when JAX asks for it."""

from typing import NoReturn

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def refusing_derivatives(value: Array, reason: str) -> Array:
    """The same value. Differentiating it raises a ``TypeError`` with this reason.

    A derivative with respect to what the value does not depend on is unaffected.
    """
    return _same.bind(value, reason=reason)


def _refuse(primals: tuple[Array], tangents: tuple[Array], reason: str) -> NoReturn:
    raise TypeError(reason)


# This is a primitive because JAX can drop a custom_jvp rule while it differentiates a scan.
_same = Primitive("refusing_derivatives")
_same.def_impl(lambda x, reason: x)
_same.def_abstract_eval(lambda x, reason: x)
mlir.register_lowering(_same, mlir.lower_fun(lambda x, reason: x, multiple_results=False))
ad.primitive_jvps[_same] = _refuse
batching.primitive_batchers[_same] = lambda args, axes, reason: (
    _same.bind(*args, reason=reason),
    axes[0],
)

"""Tracing a user's function once, and learning about it from the trace."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxresample._types import PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.derivatives import detached, differentiated_as, only_if_differentiated
from jaxresample._xla.jaxprs import Traced, trace

T = TypeVar("T")

# True while a filter resamples: the weights' scale is then its own, not the user's. JAX
# keeps traces apart by this value, so it reaches a scheme in a user's jitted function too.
filters_scale = jax.make_user_context(default_value=False)


class TracedOnce:
    """A function of pytrees whose Python code runs once for each type of arguments.

    ``jax.jit`` does that too, but builds the arrays that the function closes over into its
    program, so that each new value of a parameter would compile again.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._traces: dict[Hashable, tuple[Traced, Callable[..., PyTree]]] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        if setting("disable_jit"):
            return self._function(*args)
        traced, run = self._trace(args)
        return run(traced.constants, *args)

    def result_shapes(self, *args: PyTree) -> PyTree:
        """The shapes and dtypes that a call would return. Nothing is run."""
        return self._trace(args)[0].shapes

    def _trace(self, args: tuple[PyTree, ...]) -> tuple[Traced, Callable[..., PyTree]]:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves)), jax.sharding.get_abstract_mesh()
        if key not in self._traces:
            traced = trace(self._function, *args)
            # The jitted function must not hold the constants, which may be tracers.
            self._traces[key] = traced, jax.jit(traced._replace(constants=[]).evaluate)
        return self._traces[key]


def as_constant(compute: Callable[[], T]) -> T:
    """``stop_gradient(compute())``, without differentiating anything inside it."""
    if setting("disable_jit"):
        return detached(compute())
    traced = trace(compute)
    return traced.evaluate(detached(traced.constants))


def with_derivatives_of(compute: Callable[[], T], values: T) -> T:
    """The values, differentiated as ``compute()``, which runs only for a derivative."""
    with jax.disable_jit(False):
        traced = trace(compute)
    twins = partial(traced.evaluate, traced.constants)
    # XLA deletes unused work, unless it has an effect such as a print.
    if traced.jaxpr.effects or setting("disable_jit"):
        return differentiated_as(
            only_if_differentiated(traced.constants, twins, values), values
        )
    return differentiated_as(twins(), values)


def is_transformed() -> bool:
    """Whether ``jit``, ``grad``, ``vmap`` or the like is tracing the caller."""
    present = get_opaque_trace_state()
    with jax.core.eval_context():
        return present != get_opaque_trace_state()

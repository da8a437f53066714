"""Tracing a user's function once, and learning about it from the trace."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.interpreters import partial_eval

from jaxresample._types import PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.derivatives import detached, differentiated_as, only_if_differentiated

T = TypeVar("T")

# True while a filter resamples: the weights' scale is then its own, not the user's. JAX
# keeps traces apart by this value, so it reaches a scheme in a user's jitted function too.
filters_scale = jax.make_user_context(default_value=False)


class _Trace(NamedTuple):
    run: Callable[[list[PyTree], list[PyTree]], list[PyTree]]
    constants: list[PyTree]
    shapes: PyTree


class TracedOnce:
    """A function of pytrees whose Python code runs once for each type of arguments.

    ``jax.jit`` does that too, but builds the arrays that the function closes over into its
    program, so that each new value of a parameter would compile again.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._traces: dict[Hashable, _Trace] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        if setting("disable_jit"):
            return self._function(*args)
        run, constants, shapes = self._trace(args)
        results = run(constants, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def result_shapes(self, *args: PyTree) -> PyTree:
        """The shapes and dtypes that a call would return. Nothing is run."""
        return self._trace(args).shapes

    def _trace(self, args: tuple[PyTree, ...]) -> _Trace:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves)), jax.sharding.get_abstract_mesh()
        if key not in self._traces:
            closed, shapes = _make_jaxpr(self._function, *args)
            evaluate = partial(jax.core.eval_jaxpr, closed.jaxpr)
            run = jax.jit(lambda constants, leaves: evaluate(constants, *leaves))
            self._traces[key] = _Trace(run, list(closed.consts), shapes)
        return self._traces[key]


def as_constant(compute: Callable[[], T]) -> T:
    """``stop_gradient(compute())``, without differentiating anything inside it."""
    if setting("disable_jit"):
        return detached(compute())
    closed, shapes = _make_jaxpr(compute)
    results = jax.core.eval_jaxpr(closed.jaxpr, detached(list(closed.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_derivatives_of(compute: Callable[[], T], values: T) -> T:
    """The values, differentiated as ``compute()``, which runs only for a derivative."""
    with jax.disable_jit(False):
        closed, shapes = _make_jaxpr(compute)

    def twins() -> T:
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    # XLA deletes unused work, unless it has an effect such as a print.
    if closed.effects or setting("disable_jit"):
        return differentiated_as(
            only_if_differentiated(closed.consts, twins, values), values
        )
    return differentiated_as(twins(), values)


def is_transformed() -> bool:
    """Whether ``jit``, ``grad``, ``vmap`` or the like is tracing the caller."""
    present = get_opaque_trace_state()
    with jax.core.eval_context():
        return present != get_opaque_trace_state()


def reads(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the result of a function depends on its argument."""
    jaxpr = _make_jaxpr(function, argument)[0].jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def _make_jaxpr(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
    # The lambda is new each time, so JAX cannot answer from an earlier trace.
    return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

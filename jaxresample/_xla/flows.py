"""How each result of a function depends on its inputs, read from its trace.

A `Flow` is of a whole array: it cannot tell one entry from another.
"""

import itertools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxresample._types import PyTree
from jaxresample._xla.control import setting
from jaxresample._xla.derivatives import watched
from jaxresample._xla.jaxprs import Marks, Operation, Traced, shape_of, spread, trace
from jaxresample._xla.tracing import is_transformed

T = TypeVar("T")

_STEPS = {"floor", "ceil", "round", "sign"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
# The first three are jitted functions of jax.random. The others end its `categorical`.
_DISCRETE = {"_bernoulli", "_poisson", "_geometric", "argmax", "argmin"}
# Each lacks a derivative in some mode, or of some order.
_OPAQUE = {
    "while",
    "random_gamma",
    "custom_vjp_call",
    "pure_callback",
    "io_callback",
    "ffi_call",
}
# Each entry of each input of these has an effect on the output.
_LOSSLESS = {
    *("add", "sub", "neg", "div", "square", "integer_pow", "abs", "exp", "log", "log1p"),
    *("reduce_sum", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
    *("triangular_solve", "sharding_constraint", "reshard"),
}
_NOISE = Marks({"random", "continuous"})


class Flow(NamedTuple):
    """What one result depends on. The numbers count a trace's constants, then arguments."""

    smooth: frozenset[int]  # the inputs from which a derivative reaches it
    cut: frozenset[int]  # those that it reads through a step function of a random value
    lost: frozenset[int]  # those of `cut` whose derivative is sure to be incomplete
    is_random: bool
    is_continuous: bool  # whether a random value reaches it through no step function
    is_opaque: bool  # whether JAX may refuse to differentiate it


class _Part(NamedTuple):
    """A mark for some entries of an input. ``("is", part)`` marks the input itself."""

    source: int
    box: tuple[range, ...]


def read_flows(traced: Traced, *, random_arguments: bool = False) -> list[Flow]:
    """The `Flow` of each leaf of the result, from the floats that may have a derivative."""
    count = len(traced.constants)
    marks = [
        Marks({("smooth", at)} if isinstance(x, jax.core.Tracer) and _is_float(x) else ())
        for at, x in enumerate(traced.constants)
    ]
    for at, x in enumerate(traced.jaxpr.invars, count):
        own = Marks({("smooth", at)} if _is_float(x.aval) else ())
        marks.append(own | {"random"} if random_arguments else own)

    def flow(marks: Marks) -> Flow:
        smooth, cut = _sources(marks, "smooth"), _sources(marks, "cut")
        # `where(x > 0, x, 0)` compares a random value too, but its derivative is right.
        lost = _sources(marks, "drawn") | (cut - smooth)
        return Flow(
            smooth, cut, lost, *(x in marks for x in ("random", "continuous", "opaque"))
        )

    return list(map(flow, spread(traced.jaxpr, marks, _flow_through)))


def wholly_read(traced: Traced) -> frozenset[int]:
    """The inputs whose every entry is sure to have a smooth effect on the first result."""
    inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    parts = [_Part(at, tuple(map(range, shape_of(x)))) for at, x in enumerate(inputs)]
    marks = [Marks({part, ("is", part)}) for part in parts]
    read = spread(traced.jaxpr, marks, _whole_through)[0]

    def is_covered(whole: _Part) -> bool:
        boxes = [x.box for x in read if isinstance(x, _Part) and x.source == whole.source]
        # Each cell between the boxes' edges is inside a box, or outside it, as a whole.
        edges = (
            {0, *(end for box in boxes for end in (box[axis].start, box[axis].stop))}
            - {len(extent)}
            for axis, extent in enumerate(whole.box)
        )
        return all(
            any(all(map(operator.contains, box, corner)) for box in boxes)
            for corner in itertools.product(*edges)
        )

    return frozenset(part.source for part in parts if is_covered(part))


def watching_discrete_draws(compute: Callable[[], T], notify: Callable[[], None]) -> T:
    """``compute()``. ``notify()`` runs if JAX differentiates the law of a discrete draw."""
    if setting("disable_jit") or not is_transformed():
        return compute()
    traced = trace(compute)
    lost = frozenset().union(*(flow.lost for flow in read_flows(traced)))
    return traced.evaluate(
        [watched(x, notify) if at in lost else x for at, x in enumerate(traced.constants)]
    )


def watching_steps(
    function: Callable[[PyTree], T], draws: PyTree, notify: Callable[[], None]
) -> T:
    """``function(draws)``, which gives one array.

    ``notify()`` runs if JAX differentiates a leaf of which it is a step function.
    """
    if setting("disable_jit"):
        return function(draws)
    traced = trace(function, draws)
    (flow,) = read_flows(traced, random_arguments=True)
    leaves = [
        watched(x, notify) if at in flow.cut - flow.smooth else x
        for at, x in enumerate(jax.tree.leaves(draws), len(traced.constants))
    ]
    return traced.evaluate(traced.constants, leaves)


def _flow_through(operation: Operation) -> list[Marks]:
    name, marks = operation.name, Marks().union(*operation.marks)
    if any(_has_dtype(x, jax.dtypes.prng_key) for x in operation.inputs):
        marks |= _NOISE
    if name == "stop_gradient":
        return [_without_smooth(marks)]
    if operation.inside and name not in _DISCRETE:
        results = operation.inside()
    elif any(map(_is_float, operation.inputs)):
        is_draw = name in _DISCRETE or (name in _COMPARISONS and _NOISE in operation.marks)
        results = [
            marks if _is_float(x) and name not in _STEPS else _stepped(marks, is_draw)
            for x in operation.outputs
        ]
    else:
        results = [marks] * len(operation.outputs)
    # A loop is in the way of a derivative only if it carries one.
    passed = Marks().union(*results) if name == "while" else marks
    if name in _OPAQUE and _sources(passed, "smooth"):
        return [result | {"opaque"} for result in results]
    return results


def _stepped(marks: Marks, is_draw: bool) -> Marks:
    """The marks of a step function of values with these marks."""
    kinds = [] if "random" not in marks else ["cut", "drawn"] if is_draw else ["cut"]
    new = {(kind, at) for kind in kinds for at in _sources(marks, "smooth")}
    return _without_smooth(marks) - {"continuous"} | new


def _whole_through(operation: Operation) -> list[Marks]:
    name, marks = operation.name, operation.marks
    if operation.inside and name not in ("cond", "while", "scan"):
        return operation.inside()
    if name in ("slice", "unstack"):
        own = [x[1] for x in marks[0] if isinstance(x, tuple) and x[0] == "is"]
        return [Marks(_Part(x.source, box) for x in own) for box in _boxes(operation)]
    marks = [Marks(x for x in each if isinstance(x, _Part)) for each in marks]
    if name in ("mul", "dot_general"):
        # Any other factor may hold a zero.
        if any(
            isinstance(x, float | np.number | np.ndarray) and np.all(x)
            for x in operation.inputs
        ):
            return [marks[0] | marks[1]]
        return [marks[0] & marks[1]]
    keeps = name in _LOSSLESS or name == "convert_element_type"
    return [
        Marks().union(*marks) if keeps and _is_float(x) else Marks()
        for x in operation.outputs
    ]


def _boxes(operation: Operation) -> list[tuple[range, ...]]:
    """The entries of its input that each output of a slice or an unstack holds."""
    params, whole = operation.params, tuple(map(range, np.shape(operation.inputs[0])))
    if operation.name == "unstack":
        axis = params["axis"]
        return [(*whole[:axis], range(i, i + 1), *whole[axis + 1 :]) for i in whole[axis]]
    if max(params["strides"] or [1]) > 1:
        return [(range(0),) * len(whole)]
    return [tuple(map(range, params["start_indices"], params["limit_indices"]))]


def _sources(marks: Marks, kind: Hashable) -> frozenset[int]:
    return frozenset(x[1] for x in marks if isinstance(x, tuple) and x[0] == kind)


def _without_smooth(marks: Marks) -> Marks:
    return marks - {("smooth", at) for at in _sources(marks, "smooth")}


def _is_float(value: PyTree) -> bool:
    return isinstance(value, float) or _has_dtype(value, jnp.inexact)


def _has_dtype(value: PyTree, kind: type) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, kind)

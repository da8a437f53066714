"""Making, comparing and editing jaxprs. No other file names their types.

There are three edits: `Traced.pruned`, `with_own_arrays` and `without_effects`.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters import partial_eval

from jaxresample._types import PyTree

P = ParamSpec("P")
T = TypeVar("T")
Equation: TypeAlias = JaxprEqn
Variable: TypeAlias = Var
# An equation's input or output.
Atom: TypeAlias = Var | Literal
Marks = frozenset[Hashable]
Rule = Callable[["Operation"], list[Marks]]

# A program with an array of more bytes than this inside it gets no fingerprint.
_MAX_BYTES = 2**20
# Their rules of differentiation and batching are new closures in each trace. Only
# programs that are run as they stand are compared, so the rules are left out.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# These only run the jaxprs inside them.
_TRANSPARENT = {"jit", "closed_call", "remat2", "shard_map", "cond", "scan", "while"}
# The name of a jitted function whose callback may be kept with its program.
_REUSABLE = "jaxresample_callback"
# A kernel's jaxpr is the same object in each trace, so it is read once.
_fingerprints: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class Traced(NamedTuple):
    """One trace of a function of pytrees."""

    jaxpr: Jaxpr
    constants: list[PyTree]  # the arrays that the function closed over
    shapes: PyTree  # of its result

    def unflatten(self, outputs: list[Array]) -> PyTree:
        """The function's result, from the jaxpr's outputs."""
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def evaluate(self, constants: list[PyTree], *args: PyTree) -> PyTree:
        """The function's result, with these in place of its constants."""
        leaves = jax.tree.leaves(args)
        return self.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, *leaves))

    def pruned(self) -> "Traced":
        """The same trace, without the operations that its result does not need."""
        used = [True] * len(self.jaxpr.outvars)
        return self._replace(jaxpr=partial_eval.dce_jaxpr(self.jaxpr, used, True)[0])


def trace(function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """Runs the function's Python code, even if JAX has traced it before."""
    # The lambda is new each time, so JAX cannot answer from its cache of traces.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return Traced(closed.jaxpr, list(closed.consts), shapes)


def reads(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the result of a function depends on its argument."""
    jaxpr = trace(function, argument).jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def uses(jaxpr: Jaxpr, primitive: str) -> bool:
    """Whether a jaxpr, or one inside it, has an operation of this name."""
    return any(
        eqn.primitive.name == primitive
        or any(uses(inner, primitive) for inner in bodies_of(eqn))
        for eqn in jaxpr.eqns
    )


def bodies_of(eqn: Equation) -> list[Jaxpr]:
    """The jaxprs inside an equation."""
    return list(jaxprs_in_params(eqn.params))


def unstacked(inner: Sequence[Atom], outer: Sequence[Atom]) -> list[Atom]:
    """A loop body's inputs or outputs, but for those that a scan slices or stacks."""
    pairs = zip(reversed(inner), reversed(outer), strict=False)
    return [x for x, whole in pairs if len(shape_of(x)) == len(shape_of(whole))][::-1]


def shape_of(atom: Atom) -> tuple[int, ...]:
    """The shape of an equation's input or output, which is () if it is no array."""
    return getattr(atom.aval, "shape", ())


class Operation(NamedTuple):
    """One equation of a jaxpr, with a set of marks on each of its inputs."""

    name: str  # of its primitive, or of the jitted function that it calls
    params: dict[str, PyTree]
    marks: list[Marks]
    inputs: list[PyTree]  # a literal's value, or else the input's abstract value
    outputs: list[PyTree]  # abstract values
    # The marks that the rule gives the outputs, by way of the jaxprs inside, if any.
    inside: Callable[[], list[Marks]] | None


def spread(jaxpr: Jaxpr, marks: list[Marks], rule: Rule) -> list[Marks]:
    """Carries marks from a jaxpr's constants and arguments to its outputs, by a rule."""
    # An inner jaxpr's own constants come first, and have no marks.
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(reversed(variables), reversed(marks), strict=False))

    def read(atoms: Iterable[Atom]) -> list[Marks]:
        return [known.get(x, Marks()) if isinstance(x, Var) else Marks() for x in atoms]

    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, read(eqn.invars)
        inside = functools.partial(_spread_inside, eqn, given, rule)
        operation = Operation(
            eqn.params["name"] if name == "jit" else name,
            eqn.params,
            given,
            [x.val if isinstance(x, Literal) else x.aval for x in eqn.invars],
            [x.aval for x in eqn.outvars],
            inside if name in _TRANSPARENT else None,
        )
        known.update(zip(eqn.outvars, rule(operation), strict=True))
    return read(jaxpr.outvars)


def _spread_inside(eqn: JaxprEqn, marks: list[Marks], rule: Rule) -> list[Marks]:
    """The marks of what chooses a branch, or ends a loop, reach all of its outputs."""
    name, bodies = eqn.primitive.name, bodies_of(eqn)
    if name == "cond":
        branches = [spread(body, marks[1:], rule) for body in bodies]
        return [marks[0].union(*each) for each in zip(*branches, strict=True)]
    if name not in ("scan", "while"):
        return spread(bodies[0], marks, rule)
    body = eqn.params["body_jaxpr"].jaxpr if name == "while" else bodies[0]
    # The carry is last of the inputs, and first of the outputs, that keep their rank.
    ins = len(body.invars) - len(unstacked(body.invars, eqn.invars))
    size, marks = len(unstacked(body.outvars, eqn.outvars)), list(marks)
    carry = slice(len(marks) - ins - size, len(marks) - ins)
    while True:
        new, ends = spread(body, marks[-len(body.invars) :], rule), Marks()
        if name == "while":
            tested = marks[: eqn.params["cond_nconsts"]] + marks[carry]
            (ends,) = spread(eqn.params["cond_jaxpr"].jaxpr, tested, rule)
        grown = [x | y | ends for x, y in zip(marks[carry], new[:size], strict=True)]
        if grown == marks[carry]:
            return grown + new[size:]
        marks[carry] = grown


def with_reusable_callback(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a function, which is then jitted, whose callback closes over nothing."""
    function.__name__ = _REUSABLE
    return function


class NoFingerprint(Exception):
    """The program holds what cannot be compared, such as a callback or a large array."""


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A value that two jaxprs share only if they compute the same from the same inputs.

    The jaxpr's own constants count as inputs. Those of a jaxpr inside it count by value.
    """
    if (known := _fingerprints.get(jaxpr)) is not None:
        return known
    numbers: dict[Var, int] = {}

    def define(variables: Iterable[Var]) -> Hashable:
        return tuple([(numbers.setdefault(v, len(numbers)), v.aval) for v in variables])

    def use(atoms: Iterable[Atom]) -> Hashable:
        return tuple(
            [
                (_of_value(x.val), x.aval) if isinstance(x, Literal) else numbers[x]
                for x in atoms
            ]
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    body = [
        (eqn.primitive, _parameters(eqn), eqn.ctx, use(eqn.invars), define(eqn.outvars))
        for eqn in jaxpr.eqns
    ]
    # A frozenset remembers its hash. A tuple would hash every kernel again on each call.
    _fingerprints[jaxpr] = whole = frozenset([(inputs, tuple(body), use(jaxpr.outvars))])
    return whole


def _parameters(eqn: JaxprEqn) -> Hashable:
    if eqn.params.get("name") == _REUSABLE:
        # JAX gives the same object for each call with the same static arguments.
        return eqn.params["jaxpr"]
    if "callback" in eqn.params:
        raise NoFingerprint
    has_rules = eqn.primitive.name in _WITH_RULES
    return tuple(
        (name, _of_value(value))
        for name, value in eqn.params.items()
        if not has_rules or isinstance(value, Jaxpr | ClosedJaxpr)
    )


def _of_value(value: object) -> Hashable:
    """The fingerprint of a literal or a parameter."""
    if value is None or type(value) in (bool, int, str):
        return type(value), value
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    if isinstance(value, dict):
        return _of_value(sorted(value.items()))
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _of_value(value.consts)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, jax.core.Tracer):
        raise NoFingerprint
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_value(jax.random.key_data(value))
    if isinstance(value, Array | np.ndarray | np.generic):
        if value.nbytes > _MAX_BYTES:
            raise NoFingerprint
        return (
            value.dtype,
            value.shape,
            hashlib.sha256(np.asarray(value).tobytes()).digest(),
        )
    if isinstance(value, float | complex):
        # As numbers, 0.0 equals -0.0 and NaN equals nothing.
        return repr(value)
    if not isinstance(value, Hashable):
        raise NoFingerprint
    return type(value), value


def with_own_arrays(jaxpr: Jaxpr) -> Jaxpr:
    """The same jaxpr, with copies of the arrays that the user's jitted functions hold.

    In JAX 0.12 a compiled program keeps those arrays, and reads them on each run.
    """

    def in_equation(eqn: JaxprEqn) -> JaxprEqn:
        params = {
            name: jax.tree.map(in_parameter, value)
            for name, value in eqn.params.items()
            if any(jaxprs_in_params({name: value}))
        }
        same = all(value == eqn.params[name] for name, value in params.items())
        return eqn if same else eqn.replace(params=eqn.params | params)

    def in_parameter(inner: Jaxpr | ClosedJaxpr) -> Jaxpr | ClosedJaxpr:
        if not isinstance(inner, ClosedJaxpr):
            return with_own_arrays(inner) if isinstance(inner, Jaxpr) else inner
        body = with_own_arrays(inner.jaxpr)
        same = body is inner.jaxpr and not inner.consts
        return inner if same else ClosedJaxpr(body, list(map(_copy_constant, inner.consts)))

    eqns = list(map(in_equation, jaxpr.eqns))
    # An untouched kernel keeps its identity, by which JAX lowers it only once.
    return jaxpr if eqns == jaxpr.eqns else jaxpr.replace(eqns=eqns)


def _copy_constant(constant: T) -> T:
    if isinstance(constant, np.ndarray):
        return constant.copy()
    # A program with a larger array is not kept.
    if isinstance(constant, Array) and constant.nbytes <= _MAX_BYTES:
        with jax.core.eval_context():
            return jax.device_put(constant, may_alias=False)
    return constant


@functools.lru_cache(maxsize=256)
def without_effects(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr, which declares none of the effects that it has."""
    return closed.replace(jaxpr=closed.jaxpr.replace(effects=frozenset()))

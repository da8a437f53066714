"""Counts the work on a compiled program's ordinary path, from the text of its HLO.

On the ordinary path each ``cond`` takes the branch with the fewest launches. XLA's own
cost analysis needs a device, and takes the dearest branch.

XLA records a run of five or more launches as one CUDA graph, which the host starts with
one call. A graph can hold a ``cond``, but not a loop.
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

_LAUNCHED = {"copy", "custom-call", "fusion", "reduce", "reduce-window", "scatter", "sort"}
# These name or rearrange values, and compute nothing.
_FREE = {
    *("bitcast", "bitcast-convert", "broadcast", "concatenate", "constant", "copy"),
    *("custom-call", "dynamic-slice", "dynamic-update-slice", "gather", "iota", "pad"),
    *(
        "get-tuple-element",
        "parameter",
        "reshape",
        "reverse",
        "slice",
        "transpose",
        "tuple",
    ),
}
_INSTRUCTION = re.compile(r"(%\S+) = (.*?[\])}]) ([a-z-]+)\((.*?)\)(.*)")
_NAME = re.compile(r"%[\w.-]+")


class Counts(NamedTuple):
    """A loop of known length counts once for each trip.

    Attributes:
        launches: Kernels, outside the loops whose end depends on the data.
        graphs: The CUDA graphs that the host starts, outside those loops.
        unrecorded: The launches that are in no graph, so the host makes each itself.
        waits: Times that the host waits for the device: at each ``cond`` that is in no
            graph, and on reaching each loop whose end depends on the data.
        per_trip: The launches in one trip of each loop whose end depends on the data.
            The host also waits once in every such trip.
        bytes_accessed: The whole of each kernel's operands and results, with one trip
            of each such loop.
        flops: Arithmetic operations on single elements, integer ones included, in the
            same kernels. Sorts and library calls add none.
    """

    launches: int = 0
    graphs: int = 0
    unrecorded: int = 0
    waits: int = 0
    per_trip: tuple[int, ...] = ()
    bytes_accessed: int = 0
    flops: int = 0


class _Instruction(NamedTuple):
    type: str
    operation: str
    operand_types: list[str]
    attributes: str
    graph: int | None

    def callees(self, attribute: str) -> list[str]:
        values = re.findall(rf" (?:{attribute})=(\{{.*?\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(values))


_Module = dict[str, list[_Instruction]]


def recorded_in_graphs(plan: str, metadata: str) -> dict[str, int]:
    """Which CUDA graph holds each instruction, by name, in XLA's dump of its plan."""
    named = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)
    names = {int(number): f"%{name}" for name, number in named}
    graph_of, graph, graph_indent = {}, None, 0
    for step in re.finditer(r"^( *)(\d+): (k\w+)", plan, re.MULTILINE):
        indent, number, kind = len(step[1]), int(step[2]), step[3]
        if graph is not None and indent > graph_indent:
            graph_of[names.get(number, "")] = graph
        elif kind == "kCommandBuffer":
            graph, graph_indent = step.start(), indent
        else:
            graph = None
    return graph_of


def ordinary_path(text: str, graph_of: dict[str, int]) -> Counts:
    """Follows a module from its entry, given what is `recorded_in_graphs`."""
    module: _Module = {}
    types: dict[str, str] = {}
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY|%\S+) .*\{$", line):
            instructions = module[heading[1]] = []
        elif found := _INSTRUCTION.search(line):
            name, types[found[1]], operation, operands, attributes = found.groups()
            taken = [types[one] for one in dict.fromkeys(_NAME.findall(operands))]
            instructions.append(
                _Instruction(types[name], operation, taken, attributes, graph_of.get(name))
            )
    return _follow(module, "ENTRY")


def _follow(module: _Module, name: str) -> Counts:
    parts = [Counts(graphs=len({one.graph for one in module[name]} - {None}))]
    for instruction in module[name]:
        counts = _count(module, instruction)
        if instruction.graph is not None:
            counts = counts._replace(graphs=0, unrecorded=0, waits=0)
        parts.append(counts)
    return _total(parts)


def _count(module: _Module, instruction: _Instruction) -> Counts:
    def called(attribute: str) -> list[Counts]:
        return [_follow(module, name) for name in instruction.callees(attribute)]

    if instruction.operation in _LAUNCHED:
        moved = sum(map(_bytes, [instruction.type, *instruction.operand_types]))
        return Counts(
            1, unrecorded=1, bytes_accessed=moved, flops=_flops(module, instruction)
        )
    if instruction.operation == "conditional":
        branches = called("branch_computations|true_computation|false_computation")
        return _total([Counts(waits=1), min(branches)])
    if instruction.operation == "while":
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', instruction.attributes):
            (body,) = called("body")
            return _total([body] * int(known[1]))._replace(per_trip=body.per_trip)
        trip = _total(called("body|condition"))
        return Counts(
            waits=1,
            per_trip=(trip.launches, *trip.per_trip),
            bytes_accessed=trip.bytes_accessed,
            flops=trip.flops,
        )
    if instruction.operation in ("call", "async-start"):
        return _total(called("to_apply|calls"))
    return Counts()


def _total(parts: Iterable[Counts]) -> Counts:
    columns = zip(Counts(), *parts, strict=True)
    return Counts(*(sum(rest, first) for first, *rest in columns))


def _flops(module: _Module, instruction: _Instruction) -> int:
    if instruction.operation == "fusion":
        (fused,) = instruction.callees("calls")
        return sum(_flops(module, one) for one in module[fused])
    if instruction.operation in _FREE or instruction.operation == "sort":
        return 0
    # A reduction works on each element that it reads, and a scatter on each update.
    source = {"reduce": 0, "scatter": -1}.get(instruction.operation)
    shaped = instruction.type if source is None else instruction.operand_types[source]
    window = re.search(r"window=\{size=([\dx]+)", instruction.attributes)
    repeats = math.prod(map(int, window[1].split("x"))) if window else 1
    return repeats * sum(elements for _, elements in _arrays(shaped))


def _bytes(type_: str) -> int:
    return sum(bits * elements // 8 for bits, elements in _arrays(type_))


def _arrays(type_: str) -> list[tuple[int, int]]:
    """The bits in an element and the number of elements, for each array in a type."""
    return [
        (int(bits or 8), math.prod(int(length) for length in shape.split(",") if length))
        for bits, shape in re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", type_)
    ]

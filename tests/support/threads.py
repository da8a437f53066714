"""Finds the loops that XLA has compiled for one thread of the CPU."""

import math
import re

import jax

_COMPUTATION = re.compile(r"^(?:ENTRY )?(%\S+) .*\{\n((?:.+\n)*?)\}", re.MULTILINE)
_RESULT = re.compile(r"= \w+\[([\d,]*)\]\S* ([a-z-]+)\(")
# These pass a long vector on, or write a few of its entries.
_NO_WORK = {"bitcast", "dynamic-update-slice", "fusion", "get-tuple-element", "parameter"}
_NO_WORK |= {"constant"}


def longest_on_one_thread(function, *arguments):
    """The most values that one operation computes in a loop compiled as one function."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    computations = dict(_COMPUTATION.findall(text))

    def longest(name):
        body = computations[name]
        sizes = [
            math.prod(int(length) for length in shape.split(",") if length)
            for shape, operation in _RESULT.findall(body)
            if operation not in _NO_WORK
        ]
        called = set(re.findall(r"%[\w.-]+", body)) & computations.keys()
        return max([0, *sizes, *map(longest, called)])

    loops = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", text)
    return max([0, *map(longest, loops)])

"""Fewer cases than the full product, since each case compiles a program."""

import itertools


def in_turn(cases, variants):
    """Each case once, paired with the variants in turn."""
    return list(zip(cases, itertools.cycle(variants)))

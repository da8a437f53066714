"""Thresholds on the weights. For use in a kernel.

Each is searched for among the float32 numbers, by exact sums. No weight lies between
two neighbouring candidates, so the search tells exactly which side each weight is on.
Floats from 0 up are in the order of their bits, which is how they are compared here.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._numerics.fixed_point import to_fixed
from jaxresample._xla.control import varying_like
from jaxresample._xla.loops.threads import on_all_cores
from jaxresample._xla.scans import exact_sum

_DIGIT = 4


def smallest(values: Array, rank: int) -> Array:
    """The value of this rank, counting from 1, among float32 values from 0 up."""

    def by_search(codes: Array) -> Array:
        return _last(lambda code: exact_sum(jnp.int32(codes < code)) < rank, codes)

    def by_sort(codes: Array) -> Array:
        return lax.sort(codes, is_stable=False)[rank - 1].view(jnp.float32)

    return lax.platform_dependent(values.view(jnp.uint32), cpu=by_search, default=by_sort)


def capping_threshold(w: Array, count: int) -> Array:
    """The largest ``a`` with ``sum(min(w, a)) >= count * a``, if that is 1 or more."""
    codes, digits = w.view(jnp.uint32), 60 - len(w).bit_length()

    def holds(code: Array) -> Array:
        # The unit follows the candidate. It is never finer than that of `over_binade`
        # weights in `scale_bits`, so the inequality holds for those too.
        bits = 127 + digits - (code >> 23).astype(jnp.uint64)
        capped = _fixed(jnp.minimum(codes, code), bits)
        return exact_sum(capped) >= count * _fixed(code, bits)

    return _last(holds, w)


def over_binade(w: Array, threshold: Array) -> Array:
    """Scales by the power of two that brings the threshold into [1/2, 1)."""
    return w * ((253 - (threshold.view(jnp.int32) >> 23)) << 23).view(jnp.float32)


def chopthin_threshold(w: Array, step: Array, bits: Array, count: int) -> Array:
    """The largest ``a`` with ``sum(clip(a, w * step, w)) >= count * a``, to 2**-bits."""

    def holds(code: Array) -> Array:
        low, high = (w * step).view(jnp.uint32), w.view(jnp.uint32)
        total = exact_sum(_fixed(jnp.minimum(jnp.maximum(low, code), high), bits))
        fits = (code >> 23).astype(jnp.uint64) + bits < 189
        return fits & (lax.div(total, jnp.uint64(max(count, 1))) >= _fixed(code, bits))

    return _last(holds, w, step)


def _fixed(code: Array, bits: Array) -> Array:
    return to_fixed(code.view(jnp.float32), bits)


def _last(holds: Callable[[Array], Array], *inputs: Array) -> Array:
    """The float with the largest bits for which ``holds``, which reads ``inputs``."""

    def by_bits(code: Array) -> Array:
        def next_bit(step: Array, code: Array) -> Array:
            step = on_all_cores(step, inputs[0], light=True)
            trial = code | (jnp.uint32(1 << 30) >> step)
            return jnp.where(holds(trial), trial, code)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(31), next_bit, code)

    # Trying all values of a digit at once takes a quarter of the launches.
    def by_digits(code: Array) -> Array:
        for shift in range(32 - _DIGIT, -1, -_DIGIT):
            digits = jnp.arange(1, 2 ** min(_DIGIT, 31 - shift), dtype=jnp.uint32)
            passed = jax.vmap(holds)(code | (digits << shift))
            code |= jnp.sum(passed, dtype=jnp.uint32) << shift
        return code

    start = varying_like(jnp.uint32(0), *inputs)
    return lax.platform_dependent(start, cpu=by_bits, default=by_digits).view(jnp.float32)

"""Keeping a scheme's bounds on the user's scale, when the log-weights were shifted."""

import functools

from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.bounds import with_bound
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import is_traced
from jaxresample._schemes.types import Scheme, Weighted, is_ours

_BOUNDS = ("log_max_weight", "log_cap")
# Up to here, float32 holds a log-weight to within 0.0005.
_HARMLESS = 2.0**14


def for_shifted(scheme: Scheme, log_weights: ArrayLike, offset: float | Array) -> Scheme:
    """The same scheme, for when `as_log_weights` has lowered these by ``offset``."""
    if not is_traced(offset) and offset == 0:
        return scheme
    options = getattr(scheme, "keywords", {})
    bounds = {
        name: with_bound(log_weights, options[name], name, name == "log_max_weight")[2]
        for name in _BOUNDS
        if options.get(name) is not None
    }
    if bounds or is_ours(scheme):
        return functools.partial(scheme, **bounds)
    if not is_traced(offset) and abs(float(offset)) > _HARMLESS:
        warn(
            f"log_weights near {offset:.6g} are too large for float32, so the scheme is "
            "given them less their maximum. A bound inside it would be on the wrong scale: "
            "bind that with functools.partial, or subtract the maximum yourself."
        )
        return scheme

    def on_users_scale(key: Array, log_weights: Array, count: int) -> Array | Weighted:
        drawn = scheme(key, log_weights + offset, count)
        if isinstance(drawn, Weighted):
            return drawn._replace(log_weights=drawn.log_weights - offset)
        return drawn

    return on_users_scale

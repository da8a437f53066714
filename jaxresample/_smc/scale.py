"""Keeping a scheme's bounds on the user's scale, when the log-weights were shifted."""

import functools
from typing import Any

from jax import Array

from jaxresample._checks.inputs import as_scalar
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import is_traced
from jaxresample._schemes.types import Scheme, Weighted

_BOUNDS = ("log_max_weight", "log_cap")
# Up to here, float32 holds a log-weight to within 0.0005.
_HARMLESS = 2.0**14


def for_shifted(scheme: Scheme, offset: Any) -> Scheme:
    """The same scheme, for log-weights that `as_log_weights` lowered by ``offset``."""
    if not is_traced(offset) and offset == 0:
        return scheme
    options = getattr(scheme, "keywords", {})
    bounds = {name: options[name] for name in _BOUNDS if options.get(name) is not None}
    if bounds:
        return functools.partial(
            scheme, **{k: _lowered(v, k, offset) for k, v in bounds.items()}
        )
    if getattr(getattr(scheme, "func", scheme), "__module__", "").startswith(
        "jaxresample."
    ):
        return scheme
    if not is_traced(offset) and abs(offset) > _HARMLESS:
        warn(
            f"log_weights near {offset:.6g} are too large for float32, so the scheme is "
            "given them less their maximum. A bound inside it would be on the wrong scale: "
            "bind that with functools.partial, or subtract the maximum yourself."
        )
        return scheme

    def on_users_scale(key: Array, log_weights: Array, count: int) -> Any:
        drawn = scheme(key, log_weights + offset, count)
        if isinstance(drawn, Weighted):
            return drawn._replace(log_weights=drawn.log_weights - offset)
        return drawn

    return on_users_scale


def _lowered(bound: Any, name: str, offset: Any) -> Any:
    bound = as_scalar(bound, name)
    return bound.astype(float) - offset

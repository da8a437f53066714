"""The library's own schemes, and how a bound is kept on the scale of the user's weights."""

from functools import partial

from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.bounds import with_bound
from jaxresample._checks.narrowing import warn
from jaxresample._checks.require import is_traced
from jaxresample._schemes.chopthin import chopthin
from jaxresample._schemes.fearnhead_clifford import fearnhead_clifford
from jaxresample._schemes.killing import killing
from jaxresample._schemes.metropolis import megopolis, metropolis
from jaxresample._schemes.multinomial import multinomial
from jaxresample._schemes.rejection import rejection
from jaxresample._schemes.residual import residual
from jaxresample._schemes.ssp import ssp
from jaxresample._schemes.strata import stratified, systematic
from jaxresample._schemes.types import Scheme, Weighted, bounds_of
from jaxresample._schemes.weighted import partial_rejection, soft
from jaxresample._types import Offset

# Their ancestors need no check, and only a named bound ties them to the weights' scale.
_OURS = (
    *(systematic, stratified, multinomial, residual, ssp, killing),
    *(rejection, metropolis, megopolis),
    *(partial_rejection, soft, chopthin, fearnhead_clifford),
)
# Up to here, float32 holds a log-weight to within 0.0005.
HARMLESS = 2.0**14


def function_of(scheme: Scheme) -> Scheme:
    """The scheme without the arguments that ``functools.partial`` has bound."""
    return scheme.func if isinstance(scheme, partial) else scheme


def is_ours(scheme: Scheme) -> bool:
    """Whether this is one of the library's schemes, or a ``functools.partial`` of one."""
    return any(function_of(scheme) is ours for ours in _OURS)


def for_shifted(scheme: Scheme, log_weights: ArrayLike, offset: Offset) -> Scheme:
    """The same scheme, for when `as_log_weights` has lowered these by ``offset``."""
    if not is_traced(offset) and offset == 0:
        return scheme
    bounds = {
        name: with_bound(log_weights, bound, name, name == "log_max_weight")[2]
        for name, bound in bounds_of(scheme).items()
    }
    if bounds or is_ours(scheme):
        return partial(scheme, **bounds)
    if not is_traced(offset) and abs(float(offset)) > HARMLESS:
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

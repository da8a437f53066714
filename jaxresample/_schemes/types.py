"""What a scheme is, and what a weighted one returns."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxresample._xla.records import exportable


@exportable
class Weighted(NamedTuple):
    """The draws of a scheme that leaves unequal weights.

    Attributes:
        ancestors: M particle indices as int32.
        log_weights: Their M new log-weights. The mean weight has the input's mean
            weight as its expectation.
    """

    ancestors: Array
    log_weights: Array


# Called as scheme(key, log_weights, num_samples).
Scheme = Callable[..., Array | Weighted]


def require_scheme(scheme: object) -> None:
    """Refuses anything that cannot be called, such as a scheme's name."""
    if not callable(scheme):
        raise TypeError(
            f"scheme must be a function such as jaxresample.systematic, got {scheme!r}. "
            "Bind its options with functools.partial."
        )


def is_ours(scheme: Scheme) -> bool:
    """Whether this is a scheme of the library, perhaps with its options bound."""
    home = getattr(getattr(scheme, "func", scheme), "__module__", None) or ""
    return home.startswith("jaxresample.")

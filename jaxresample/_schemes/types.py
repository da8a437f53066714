"""What a scheme is, and what a weighted one returns."""

from functools import partial
from typing import NamedTuple, Protocol

from jax import Array
from jax.typing import ArrayLike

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


class Scheme(Protocol):
    """``scheme(key, log_weights, num_samples)`` gives that many ancestors, or a `Weighted`.

    A bound on the log-weights is a keyword named ``log_max_weight`` or ``log_cap``, given
    by ``functools.partial``. Whoever shifts the log-weights then shifts the bound too.
    """

    def __call__(
        self, key: Array, log_weights: Array, num_samples: int, /
    ) -> Array | Weighted: ...


def bounds_of(scheme: Scheme) -> dict[str, ArrayLike]:
    """The bounds that `Scheme` describes, by name."""
    given = scheme.keywords if isinstance(scheme, partial) else {}
    names = "log_max_weight", "log_cap"
    return {name: given[name] for name in names if given.get(name) is not None}


def require_scheme(scheme: object) -> None:
    """Refuses anything that cannot be called, such as a scheme's name."""
    if not callable(scheme):
        raise TypeError(
            f"scheme must be a function such as jaxresample.systematic, got {scheme!r}. "
            "Bind its options with functools.partial."
        )

"""What a user passes to the sampler, and what it returns."""

from typing import Protocol, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from jaxresample._types import Key, Paths, PyTree
from jaxresample._xla.records import record

# A model's parameters: any pytree of real numbers and arrays.
Parameters: TypeAlias = PyTree
# A pytree prefix of the parameters, whose leaves are pairs (low, high).
Bounds: TypeAlias = PyTree
# The lower and upper bound of each number in the flattened parameters. They may be inf.
Box: TypeAlias = tuple[Array, Array]


class LogPrior(Protocol):
    """``log_prior(parameters)`` gives their log density, up to a constant."""

    def __call__(self, parameters: Parameters, /) -> ArrayLike: ...


class HasLogLikelihood(Protocol):
    @property
    def log_likelihood(self) -> Array: ...


class RunFilter(Protocol):
    """``run_filter(key, parameters)`` gives a filter's result, or a log-likelihood."""

    def __call__(
        self, key: Key, parameters: Parameters, /
    ) -> HasLogLikelihood | ArrayLike: ...


@record
class ChainState:
    """A chain between two steps. Its parameters hold D numbers in all.

    Attributes:
        parameters: The present parameters.
        log_likelihood: The estimate with which they were accepted.
        path: One path from that run of the filter, or None if it kept no history.
        proposal: A (D, D) matrix. A step is this times D standard normal draws, in the
            order of ``jax.tree.leaves``. It is on a log scale for a number with one
            bound, and on a logit scale for one with two.
        bounds: The D lower bounds and the D upper bounds.
        num_steps: How many steps the chain has taken.
        num_invalid: How many of their proposals were invalid, as `ChainInfo` defines it.
    """

    parameters: Parameters
    log_likelihood: Array
    path: Paths | None
    proposal: Array
    bounds: Box
    num_steps: Array
    num_invalid: Array


@record
class ChainInfo:
    """What happened to one proposal.

    Attributes:
        accepted: Whether the chain moved to it.
        probability: The chance that it had of being accepted.
        invalid: Whether it was rejected because its log prior or its log-likelihood was
            not finite.
        log_likelihood: The filter's estimate for it, or -inf if its prior was zero.
    """

    accepted: Array
    probability: Array
    invalid: Array
    log_likelihood: Array


@record
class Chains:
    """What `sample` returns. All but ``state`` have the leading axes (chain, draw).

    Attributes:
        parameters: The draws from the posterior, in the pytree of ``start``.
        log_likelihood: The estimate with which each draw was accepted.
        accepted: Whether the step just before each draw was accepted.
        paths: One path of T states for each draw, or None if the filter kept no history.
        state: The last `ChainState`, with the leading axis (chain,). Pass it to `sample`
            as ``start`` to go on.
    """

    parameters: Parameters
    log_likelihood: Array
    accepted: Array
    paths: Paths | None
    state: ChainState

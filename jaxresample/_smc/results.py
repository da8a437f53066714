"""What the filter returns."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxresample._xla.records import exportable


class Status(enum.IntEnum):
    """How a step ended. After any but ``OK`` the filter goes on from equal weights.

    Attributes:
        OK: The increment of the log-likelihood is finite.
        IMPOSSIBLE: Every particle has weight zero, and the increment is -inf.
        NAN: The model returned NaN for a live particle, and the increment is NaN.
        INFINITE: The model returned +inf for a live particle, and so is the increment.
    """

    OK = 0
    IMPOSSIBLE = 1
    NAN = 2
    INFINITE = 3


@exportable
class FilterState(NamedTuple):
    """A filter between two rows of data.

    Attributes:
        particles: The population.
        log_weights: Its log-weights, not normalised.
        log_likelihood: The estimate for all rows so far.
        ess: The effective sample size of the weights.
        carry: The filter's own bookkeeping; its contents may change between releases.
    """

    particles: Any
    log_weights: Array
    log_likelihood: Array
    ess: Array
    carry: Any


@exportable
class StepInfo(NamedTuple):
    """What happened in one step.

    Attributes:
        increment: The step's share of the log-likelihood.
        ess: The effective sample size after weighting.
        resampled: Whether the step began by resampling.
        status: A `Status`, as int32.
        ancestors: Each particle's index in the population before the step.
        summary: The result of the user's ``summary``, or None.
    """

    increment: Array
    ess: Array
    resampled: Array
    status: Array
    ancestors: Array
    summary: Any


@exportable
class History(NamedTuple):
    """Every step's population, along leading axes (T, N).

    Attributes:
        particles: The particles after each row.
        log_weights: Their log-weights, not normalised.
        ancestors: Each particle's index in the population of the step before.
    """

    particles: Any
    log_weights: Array
    ancestors: Array


@exportable
class FilterResult(NamedTuple):
    """What `particle_filter` returns.

    Attributes:
        log_likelihood: The estimate, whose exponential is unbiased.
        particles: The population after the last row.
        log_weights: Its log-weights, not normalised.
        increments: Each row's share of the log-likelihood.
        ess: The effective sample size after each row.
        resampled: Whether each step began by resampling.
        status: Each step's `Status`, as int32.
        summaries: The user's ``summary`` after each row, stacked, or None.
        history: A `History` if one was asked for, or None.
    """

    log_likelihood: Array
    particles: Any
    log_weights: Array
    increments: Array
    ess: Array
    resampled: Array
    status: Array
    summaries: Any
    history: History | None

"""A protocol for each function that you pass to the library, for annotating your code."""

from jaxresample._schemes.types import Scheme
from jaxresample._smc.model import (
    BatchedInit,
    BatchedLogWeight,
    BatchedPropagate,
    Init,
    LogDensity,
    Propagate,
)
from jaxresample._smc.online import FilterStep
from jaxresample._smc.options.lookahead import Lookahead
from jaxresample._smc.options.move import Move
from jaxresample._smc.options.order import Order
from jaxresample._smc.trackers import SummaryFunction, TrackerUpdate
from jaxresample._smoothing.gibbs import ConditionalScheme
from jaxresample._xla.records import publish
from jaxresample.pmmh._types import LogPrior, RunFilter
from jaxresample.summaries._values import Statistic

__all__ = [
    "BatchedInit",
    "BatchedLogWeight",
    "BatchedPropagate",
    "ConditionalScheme",
    "FilterStep",
    "Init",
    "LogDensity",
    "LogPrior",
    "Lookahead",
    "Move",
    "Order",
    "Propagate",
    "RunFilter",
    "Scheme",
    "Statistic",
    "SummaryFunction",
    "TrackerUpdate",
]

publish(__name__)

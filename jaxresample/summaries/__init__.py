"""Values for ``summary=``: means, quantiles, error bars from one run, and a fixed lag."""

from jaxresample._smc.pieces.trackers import Generation, Tracker
from jaxresample.summaries._errors import log_likelihood_error, standard_error
from jaxresample.summaries._lag import fixed_lag
from jaxresample.summaries._statistics import mean, quantiles

__all__ = [
    "Generation",
    "Tracker",
    "fixed_lag",
    "log_likelihood_error",
    "mean",
    "quantiles",
    "standard_error",
]

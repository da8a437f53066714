"""Values for ``summary=``: means, quantiles, error bars from one run, and a fixed lag."""

# The trackers' states are imported for `publish`, which gives them the names in pickles.
# ruff: noqa: F401

from jaxresample._smc.trackers import Generation, Tracker
from jaxresample._xla.records import publish
from jaxresample.summaries._errors import LikelihoodVariance as _LikelihoodVariance
from jaxresample.summaries._errors import log_likelihood_error, standard_error
from jaxresample.summaries._families import Families as _Families
from jaxresample.summaries._lag import Window as _Window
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

publish(__name__)

"""A scheme's ``log_max_weight``, which ``checkify`` tests against the model."""

from dataclasses import replace

from jax import Array

from jaxresample._checks.require import require
from jaxresample._schemes.types import Scheme, bounds_of
from jaxresample._smc.core import FeynmanKac
from jaxresample._smc.model import Rows
from jaxresample._types import Particles


def with_checked_bound(fk: FeynmanKac, scheme: Scheme) -> FeynmanKac:
    """For a filter that resamples at every row, whose weights are then the model's own."""
    bound = bounds_of(scheme).get("log_max_weight")
    if bound is None:
        return fk
    is_within = fk.population.with_auto_axes(lambda values: ~(values > bound), split=[0])

    def log_weight(previous: Particles, particles: Particles, row: Rows) -> Array:
        values = fk.model.log_weight(previous, particles, row)
        require(
            lambda: is_within(values),
            "model.log_weight is above log_max_weight for particle {index}. Raise the "
            "bound, or use partial_rejection, which needs none.",
        )
        return values

    return replace(fk, model=fk.model._replace(log_weight=log_weight))

"""Resampling and filtering by block, for a state of many loosely coupled units."""

from jaxresample._xla import records as _records
from jaxresample.block._filter import Result, particle_filter
from jaxresample.block._resample import resample

_records.publish(__name__)

__all__ = ["Result", "particle_filter", "resample"]

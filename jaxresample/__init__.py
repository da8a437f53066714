"""Resampling for particle filters and sequential Monte Carlo in JAX."""

from jaxresample import (
    _legacy,
    _smc,
    block,
    conditional,
    gradients,
    interop,
    pmmh,
    sharded,
    summaries,
    typing,
)
from jaxresample._ancestry.conversions import (
    ancestors_to_offspring,
    cumulative_offspring_to_ancestors,
    offspring_to_ancestors,
)
from jaxresample._ancestry.copying import copy_in_place, gather
from jaxresample._ancestry.hilbert import hilbert_order
from jaxresample._ancestry.permutation import permute
from jaxresample._numerics.summaries import effective_sample_size, log_mean_weight
from jaxresample._numerics.temperature import next_temperature
from jaxresample._random.quasi import quasi_keys
from jaxresample._schemes.chopthin import chopthin
from jaxresample._schemes.fearnhead_clifford import fearnhead_clifford
from jaxresample._schemes.killing import killing
from jaxresample._schemes.metropolis import megopolis, metropolis, metropolis_steps
from jaxresample._schemes.multinomial import multinomial
from jaxresample._schemes.rejection import rejection
from jaxresample._schemes.residual import residual
from jaxresample._schemes.ssp import ssp
from jaxresample._schemes.strata import (
    stratified,
    stratified_cumulative_offspring,
    systematic,
    systematic_cumulative_offspring,
)
from jaxresample._schemes.types import Weighted
from jaxresample._schemes.weighted import partial_rejection, soft
from jaxresample._smc.filter import particle_filter
from jaxresample._smc.model import BatchedModel, Model
from jaxresample._smc.online import Filter, make_filter
from jaxresample._smc.resample import Resampled, resample
from jaxresample._smc.results import (
    FilterResult,
    FilterState,
    History,
    Smoothed,
    Status,
    StepInfo,
)
from jaxresample._smc.start import filter_state
from jaxresample._smoothing.backward import backward_sample, trace_lineages
from jaxresample._smoothing.gibbs import conditional_filter
from jaxresample._smoothing.smooth import smooth
from jaxresample._trust.diagnosis import Diagnosis, diagnose
from jaxresample._trust.pooling import Pooled, pool_runs
from jaxresample._xla import records as _records

# Users' states hold these, so pickles need a name for them that will never move.
_Ledger, _TrackedCarry = _smc.ledger.Ledger, _smc.results.TrackedCarry
_Memories = _smc.memories.Memories
_MovedHistory, _PaddedHistory = _legacy.MovedHistory, _legacy.PaddedHistory
_MovedPaddedHistory = _legacy.MovedPaddedHistory
_records.publish(__name__)
_legacy.restore_old_paths()

__version__ = "0.4.0"

__all__ = [
    "BatchedModel",
    "Diagnosis",
    "Filter",
    "FilterResult",
    "FilterState",
    "History",
    "Model",
    "Pooled",
    "Resampled",
    "Smoothed",
    "Status",
    "StepInfo",
    "Weighted",
    "ancestors_to_offspring",
    "backward_sample",
    "block",
    "chopthin",
    "conditional",
    "conditional_filter",
    "copy_in_place",
    "cumulative_offspring_to_ancestors",
    "diagnose",
    "effective_sample_size",
    "fearnhead_clifford",
    "filter_state",
    "gather",
    "gradients",
    "hilbert_order",
    "interop",
    "killing",
    "log_mean_weight",
    "make_filter",
    "megopolis",
    "metropolis",
    "metropolis_steps",
    "multinomial",
    "next_temperature",
    "offspring_to_ancestors",
    "partial_rejection",
    "particle_filter",
    "permute",
    "pmmh",
    "pool_runs",
    "quasi_keys",
    "rejection",
    "resample",
    "residual",
    "sharded",
    "smooth",
    "soft",
    "ssp",
    "stratified",
    "stratified_cumulative_offspring",
    "summaries",
    "systematic",
    "systematic_cumulative_offspring",
    "trace_lineages",
    "typing",
]

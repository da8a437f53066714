"""Particle marginal Metropolis-Hastings: from a model to a posterior of its parameters."""

from jaxresample._xla.records import publish
from jaxresample.pmmh._kernel import kernel
from jaxresample.pmmh._sample import sample
from jaxresample.pmmh._types import ChainInfo, Chains, ChainState

__all__ = ["ChainInfo", "ChainState", "Chains", "kernel", "sample"]

publish(__name__)

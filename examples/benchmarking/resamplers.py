"""The contenders: each library's schemes, called in the way that is fastest for it."""

import importlib
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from benchmarking import literal
from benchmarking.timing import Resampler

US = "jaxresample"
METROPOLIS_STEPS = 6
LOG_MAX_WEIGHT = -0.5 * math.log(2 * math.pi)  # of the paper's weights

OURS = {
    "systematic": jaxresample.systematic,
    "stratified": jaxresample.stratified,
    "multinomial-ordered": partial(jaxresample.multinomial, ordered=True),
    "multinomial": jaxresample.multinomial,
    "residual": jaxresample.residual,
    "killing": jaxresample.killing,
    "ssp": jaxresample.ssp,
    "metropolis": partial(jaxresample.metropolis, num_steps=METROPOLIS_STEPS),
    "rejection": partial(jaxresample.rejection, log_max_weight=LOG_MAX_WEIGHT),
}


def _keep_half(key: Array, log_weights: Array) -> jaxresample.Weighted:
    return jaxresample.fearnhead_clifford(key, log_weights, max(len(log_weights) // 2, 1))


# The schemes that no peer offers.
OTHERS = {
    "megopolis": partial(jaxresample.megopolis, num_steps=METROPOLIS_STEPS),
    "soft": jaxresample.soft,
    "partial_rejection": partial(
        jaxresample.partial_rejection, log_cap=LOG_MAX_WEIGHT - 0.5
    ),
    "chopthin": jaxresample.chopthin,
    "fearnhead_clifford": _keep_half,
}
THRESHOLDED = ["chopthin", "fearnhead_clifford"]
PREFIX_SUM = [
    "systematic",
    "stratified",
    "multinomial-ordered",
    "multinomial",
    "residual",
    "ssp",
]

# The row that a resampler enters, and the resampler.
Entries = Iterator[tuple[str, Resampler]]


def _blackjax() -> Entries:
    from blackjax.smc import resampling

    for row, scheme in _inverse_cdf_schemes(resampling).items():
        draw = partial(_on_weights, scheme, jax.nn.softmax)
        yield row, Resampler("blackjax", draw, slow=row == "residual")


def _smcx() -> Entries:
    from smcx import resampling

    for row, scheme in _inverse_cdf_schemes(resampling).items():
        yield row, Resampler("smcx", partial(_on_weights, scheme, _unnormalised))


def _cuthbert() -> Entries:
    from cuthbertlib import resampling

    def draw(scheme: Callable, key: Array, log_weights: Array) -> Array:
        return scheme(key, log_weights, None, len(log_weights))[0]

    # Its multinomial shuffles sorted draws, which makes them independent.
    for row in ("systematic", "multinomial", "killing"):
        scheme = partial(draw, getattr(resampling, row).resampling)
        yield row, Resampler("cuthbert", scheme, slow=row != "systematic")


def _particles() -> Entries:
    from particles import resampling

    def natively(scheme: Callable, log_weights: np.ndarray) -> np.ndarray:
        return scheme(resampling.exp_and_normalise(log_weights))

    # The weights must end as float64: its search can run off the end of a float32 sum.
    def with_float32_exp(scheme: Callable, log_weights: np.ndarray) -> np.ndarray:
        weights = np.exp(log_weights - log_weights.max()).astype(np.float64)
        weights *= 1 / weights.sum()
        return scheme(weights)

    schemes = _inverse_cdf_schemes(resampling) | {
        "multinomial": resampling.multinomial_iid,
        "killing": resampling.killing,
        "ssp": resampling.ssp,
    }
    for row, scheme in schemes.items():
        yield row, Resampler("particles", partial(natively, scheme), np.float64)
        yield row, Resampler("particles", partial(with_float32_exp, scheme), np.float32)


def _pypomp() -> Entries:
    # Its filters call this function, which has no public name.
    from pypomp.core.algorithms.helpers import _resample

    # It divides by the total itself, so the log-weights need only be shifted.
    def draw(key: Array, log_weights: Array) -> Array:
        return _resample(log_weights - jnp.max(log_weights), key)

    yield "systematic", Resampler("pypomp", draw)


def _choice() -> Entries:
    def draw(key: Array, log_weights: Array) -> Array:
        size = len(log_weights)
        return jax.random.choice(key, size, (size,), p=_unnormalised(log_weights))

    yield "multinomial", Resampler("jax.random.choice", draw)


def _literal() -> Entries:
    metropolis = partial(literal.metropolis, num_steps=METROPOLIS_STEPS)
    rejection = partial(literal.rejection, log_max_weight=LOG_MAX_WEIGHT)
    yield "metropolis", Resampler("literal", metropolis, slow=True)
    yield "rejection", Resampler("literal", rejection, slow=True)


PEERS = {
    "blackjax": _blackjax,
    "cuthbert": _cuthbert,
    "smcx": _smcx,
    "pypomp": _pypomp,
    "particles": _particles,
    "jax.random.choice": _choice,
    "literal": _literal,
}
_PACKAGES = ("blackjax", "cuthbert", "smcx", "pypomp", "particles")
_INSTALL = 'pip install ".[benchmark]" && pip install --no-deps particles smcx'


def installed(peers: list[str]) -> list[str]:
    """The peers that can be imported. Each of the others is skipped with a message."""
    found = []
    for peer in peers:
        try:
            if peer in _PACKAGES:
                importlib.import_module(peer)
            _entries(peer)
        # A peer that is too old for this JAX or NumPy fails on a name that has gone.
        except (ImportError, AttributeError) as error:
            print(f"Skipping {peer}: {error}. Add the peers with `{_INSTALL}`.\n")
        else:
            found.append(peer)
    return found


def with_version(library: str) -> str:
    """The library's name, and the version that is being measured."""
    if library in _PACKAGES:
        return f"{library} {metadata.version(library)}"
    versions = {US: jaxresample.__version__, "jax.random.choice": jax.__version__}
    return f"{library} {versions.get(library, '')}".strip()


def ours(row: str) -> Resampler:
    """Our entry in a row."""
    return Resampler(US, OURS[row])


def contenders(row: str, peers: list[str]) -> list[Resampler]:
    """Our entry in a row, then those of the peers that offer its scheme."""
    return [ours(row), *rivals(row, peers)]


def rivals(row: str, peers: list[str]) -> list[Resampler]:
    """The peers' entries in a row."""
    return [one for peer in peers for name, one in _entries(peer) if name == row]


@cache
def _entries(peer: str) -> list[tuple[str, Resampler]]:
    return list(PEERS[peer]())


def _inverse_cdf_schemes(module: object) -> dict[str, Callable]:
    """The four schemes that three peers name alike. Their multinomial is sorted."""
    rows = "systematic", "stratified", "multinomial-ordered", "residual"
    return {row: getattr(module, row.removesuffix("-ordered")) for row in rows}


def _on_weights(scheme: Callable, weigh: Callable, key: Array, log_weights: Array) -> Array:
    return scheme(key, weigh(log_weights), len(log_weights))


def _unnormalised(log_weights: Array) -> Array:
    """Enough for the peers that divide by the total themselves."""
    return jnp.exp(log_weights - jnp.max(log_weights))

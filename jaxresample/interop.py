"""Adapters that give any scheme the signature that another library expects.

This module imports none of those libraries.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxresample._ancestry.axes import count_particles
from jaxresample._ancestry.copying import gather
from jaxresample._checks.inputs import as_key, as_numbers, as_size, as_vector
from jaxresample._checks.require import require
from jaxresample._numerics.summaries import log_mean_weight
from jaxresample._schemes.types import Weighted, require_scheme
from jaxresample._types import Particles

__all__ = ["for_blackjax", "for_cuthbert", "for_smcx", "for_tfp"]

# Values on the host stay there, at their full precision.
_Values: TypeAlias = Array | np.ndarray
# The ancestors, their new logits and their positions.
_CuthbertResult: TypeAlias = tuple[Array, Array, Particles]

# Beyond this, float32 rounds a log-weight by more than a thousandth.
_LARGEST_LOGIT = 2**15
# An ordinary or a conditional scheme, which may be handed weights that are on the host.
_AnyScheme = Callable[..., Array | Weighted]


def for_blackjax(scheme: _AnyScheme) -> Callable[..., Array]:
    """Makes a scheme into a ``resampling_fn`` for BlackJAX's SMC algorithms.

    The scheme is given the logs of BlackJAX's normalised weights, so the zeros that
    pad them are never chosen. A weighted scheme is refused when it is first called.

    Args:
        scheme: An unweighted scheme, with its options bound by ``functools.partial``.

    Returns:
        A function ``(rng_key, weights, num_samples)`` that gives int32 ancestors.

    Example:
        >>> resampling_fn = jaxresample.interop.for_blackjax(jaxresample.systematic)
        >>> resampling_fn(key, jnp.array([0.5, 0.0, 0.5]), num_samples=2)
        Array([0, 2], dtype=int32)
    """
    _require_unconditional(scheme, "BlackJAX")

    def resampling_fn(rng_key: Array, weights: ArrayLike, num_samples: int) -> Array:
        return _ancestors_only(
            scheme(rng_key, _log_of_weights(weights), num_samples), "BlackJAX"
        )

    return resampling_fn


def for_smcx(scheme: _AnyScheme) -> Callable[..., Array]:
    """Makes a scheme into a ``resampling_fn`` for smcx's filters and samplers.

    The scheme is given the logs of smcx's normalised weights. A weighted scheme is
    refused when it is first called.

    Args:
        scheme: An unweighted scheme, with its options bound by ``functools.partial``.

    Returns:
        A function ``(key, weights, num_samples)`` that gives int32 ancestors.

    Example:
        >>> resampling_fn = jaxresample.interop.for_smcx(jaxresample.systematic)
        >>> resampling_fn(key, jnp.array([0.25, 0.75]), 4)
        Array([0, 1, 1, 1], dtype=int32)
    """
    _require_unconditional(scheme, "smcx")

    def resampling_fn(key: Array, weights: ArrayLike, num_samples: int) -> Array:
        return _ancestors_only(scheme(key, _log_of_weights(weights), num_samples), "smcx")

    return resampling_fn


def for_cuthbert(scheme: _AnyScheme) -> Callable[..., _CuthbertResult]:
    """Makes a scheme into a resampling function for cuthbert.

    The new logits are 0, like those of cuthbert's own schemes. A weighted scheme's
    are its log-weights, scaled so that their expected mean weight is 1.

    Give a weighted scheme to cuthbert's particle filter only. Its backward smoother
    takes the draws to be equally weighted, so it would give wrong results with no
    error: give ``build_smoother`` an unweighted scheme, whichever the filter used. The
    same holds for its marginal particle filter.

    Args:
        scheme: Any scheme: unweighted, weighted, or from `jaxresample.conditional`.

    Returns:
        A function ``(key, logits, positions, n)`` that gives the indices, in JAX's
        default integer type, their logits and their positions. For a conditional
        scheme it also takes ``pivot_in`` and ``pivot_out``: the slot and its ancestor.

    Example:
        >>> resampling_fn = jaxresample.interop.for_cuthbert(jaxresample.systematic)
        >>> print(*resampling_fn(key, jnp.zeros(2), jnp.array([10, 20]), 4))
        [0 0 1 1] [0. 0. 0. 0.] [10 10 20 20]
    """
    if _is_conditional(scheme):
        return _for_cuthbert_conditional(scheme)

    def resampling(
        key: Array, logits: ArrayLike, positions: Particles, n: int
    ) -> _CuthbertResult:
        drawn, old_logits = scheme(key, logits, n), _as_logits(logits)
        if isinstance(drawn, Weighted):
            _require_precise_logits(old_logits)
        return _cuthbert_result(drawn, old_logits, positions)

    return resampling


def for_tfp(scheme: _AnyScheme) -> Callable[..., Array]:
    """Makes a scheme into a ``resample_fn`` for TensorFlow Probability on JAX.

    Every member of a batch is resampled independently. A weighted scheme is refused
    when it is first called.

    Args:
        scheme: An unweighted scheme, with its options bound by ``functools.partial``.

    Returns:
        A function ``(log_probs, event_size, sample_shape, particles_dim=0, seed=None,
        name=None)`` that gives int32 ancestors. As from TFP's own, their shape is
        ``sample_shape`` and then the batch shape, with an axis of length
        ``event_size`` inserted at ``particles_dim``.

    Example:
        >>> resample_fn = jaxresample.interop.for_tfp(jaxresample.systematic)
        >>> resample_fn(jnp.log(jnp.array([[0.5, 0.0], [0.5, 1.0]])), 2, (), seed=key)
        Array([[0, 1],
               [1, 1]], dtype=int32)
    """
    _require_unconditional(scheme, "TFP")

    def resample_fn(
        log_probs: ArrayLike,
        event_size: int,
        sample_shape: int | Sequence[int] | _Values,
        particles_dim: int = 0,
        seed: Array | None = None,
        name: str | None = None,
    ) -> Array:
        if seed is None:
            raise TypeError("seed must be a PRNG key, got None. Pass seed= to TFP.")
        size = as_size(event_size, "event_size")
        repeats = [as_size(length, "sample_shape") for length in np.ravel(sample_shape)]
        rows = as_numbers(log_probs, "log_probs", masked=-np.inf)
        xp: ModuleType = np if _would_narrow(rows) and all(repeats) else jnp
        rows = xp.moveaxis(rows, particles_dim, -1)
        shape = (*repeats, *rows.shape[:-1])

        def draw(key: Array, log_weights: Array) -> Array:
            return _ancestors_only(scheme(key, log_weights, size), "TFP")

        if not shape:
            return draw(seed, rows)
        keys = jax.random.split(as_key(seed), math.prod(shape))
        length = rows.shape[-1]
        rows = xp.broadcast_to(rows, (*shape, length)).reshape(len(keys), length)
        if xp is np:
            # vmap would round the rows before the scheme could shift them and its bound.
            ancestors = jnp.stack([draw(*pair) for pair in zip(keys, rows, strict=True)])
        else:
            ancestors = jax.vmap(draw)(keys, rows)
        return jnp.moveaxis(ancestors.reshape(*shape, size), -1, particles_dim)

    return resample_fn


def _for_cuthbert_conditional(scheme: _AnyScheme) -> Callable[..., _CuthbertResult]:
    def conditional_resampling(
        key: Array,
        logits: ArrayLike,
        positions: Particles,
        n: int,
        pivot_in: ArrayLike,
        pivot_out: ArrayLike,
    ) -> _CuthbertResult:
        size = len(_as_logits(logits))
        if as_size(n, "n") != size:
            raise ValueError(
                f"A conditional scheme draws one ancestor for each particle, so n must "
                f"be {size}, got {n}."
            )
        ancestors = scheme(key, logits, slot=pivot_in, ancestor=pivot_out)
        return _cuthbert_result(ancestors, logits, positions)

    return conditional_resampling


def _cuthbert_result(
    drawn: Array | Weighted, logits: ArrayLike, positions: Particles
) -> _CuthbertResult:
    old_logits = _as_logits(logits)
    if count_particles(positions) not in (len(old_logits), None):
        raise ValueError(
            f"There are {count_particles(positions)} positions but {len(old_logits)} "
            "logits. The particle axis must come first in every leaf."
        )
    if isinstance(drawn, Weighted):
        # Left on the input's scale, the logits would gather the whole log-likelihood.
        ancestors, log_mean = drawn.ancestors, log_mean_weight(old_logits)
        new_logits = jnp.where(jnp.isinf(log_mean), 0, drawn.log_weights - log_mean)
    else:
        ancestors, new_logits = drawn, jnp.zeros(len(drawn))
    # cuthbert's ESS test is a cond, whose other branch gives arange(n) and the old logits.
    if jnp.issubdtype(old_logits.dtype, jnp.floating):
        new_logits = new_logits.astype(jax.dtypes.canonicalize_dtype(old_logits.dtype))
    return ancestors.astype(int), new_logits, gather(positions, ancestors)


def _as_logits(logits: ArrayLike) -> _Values:
    return as_vector(as_numbers(logits, "logits", masked=-np.inf), "logits")


def _require_precise_logits(logits: _Values) -> None:
    """A weighted scheme answers on its input's scale, in JAX's own precision."""
    top = np.max(logits) if _would_narrow(logits) else 0
    if _LARGEST_LOGIT < abs(top) < np.inf:
        raise ValueError(
            f"The logits reach {top:g}, where float32 cannot hold a weighted scheme's new "
            "logits. Subtract their maximum from them and from any cap, or enable x64."
        )


def _would_narrow(values: _Values) -> bool:
    """Whether these are on the host, in a type that JAX would round."""
    return values.size > 0 and jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype


def _log_of_weights(weights: ArrayLike) -> _Values:
    values = as_vector(as_numbers(weights, "weights", masked=0), "weights")
    require(
        lambda: ~(values < 0),
        "weights[{index}] is negative. This function takes weights, not their logs; "
        "call the scheme itself on log-weights.",
    )
    if _would_narrow(values):
        with np.errstate(divide="ignore"):
            return np.log(values)
    values = jnp.asarray(values, float)
    # XLA turns log(exp(x)) into x, which would revive the weights that pad BlackJAX's.
    return jnp.where(values == 0, -jnp.inf, jnp.log(values))


def _ancestors_only(drawn: Array | Weighted, library: str) -> Array:
    if isinstance(drawn, Weighted):
        raise TypeError(
            f"{library} needs a scheme that leaves equal weights, got a weighted one, "
            "whose weights it would drop. Use an unweighted scheme such as systematic, "
            "or run this one with jaxresample.resample or for_cuthbert."
        )
    return jnp.asarray(drawn, jnp.int32)


def _is_conditional(scheme: _AnyScheme) -> bool:
    require_scheme(scheme)
    return {"slot", "ancestor"} <= inspect.signature(scheme).parameters.keys()


def _require_unconditional(scheme: _AnyScheme, library: str) -> None:
    if _is_conditional(scheme):
        raise TypeError(
            f"{library} needs an ordinary scheme, got a conditional one, for which it "
            "has no slot and ancestor. Use one such as jaxresample.systematic."
        )

"""The table of everything that the study runs."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxresample
from jaxresample.study import _baselines as baselines
from jaxresample.study import _framework as framework

Drawn: TypeAlias = Array | jaxresample.Weighted
# Compiled, and called as program(key, log_weights, **options).
Program: TypeAlias = Callable[..., Drawn]
Options: TypeAlias = dict[str, np.int32 | np.float32]


class Method(NamedTuple):
    """A compiled program, and how the study sets it up and reads it."""

    # Its options are traced, so one compilation serves all y.
    program: Program
    kind: Literal["scheme", "weighted", "baseline", "shortened", "context"] = "scheme"
    options: Callable[[float], Options] = lambda y: {}
    # About how many proposals one ancestor takes at this y; 0 unless it runs chains.
    proposals: Callable[[float], float] = lambda y: 0
    theory: Callable[[np.ndarray], float] | None = None
    biased: bool = False
    # One uniform decides the whole draw, so its noise does not average out over N.
    one_offset: bool = False
    cpu_only: bool = False


def _chains(program: Program, divisor: int = 1) -> Method:
    steps = partial(framework.chain_length, divisor=divisor)
    return Method(
        program,
        "scheme" if divisor == 1 else "shortened",
        options=lambda y: {"num_steps": np.int32(steps(y))},
        proposals=steps,
        biased=True,
    )


def _keyless(function: Callable[[Array], Array]) -> Program:
    return jax.jit(lambda key, log_weights: function(log_weights))


_metropolis = jax.jit(jaxresample.metropolis)

# The names are stored in results.csv. The order is that of the figures' panels.
METHODS = {
    "multinomial_float32": Method(
        jax.jit(baselines.multinomial), "baseline", theory=framework.multinomial_mse
    ),
    "stratified_float32": Method(jax.jit(baselines.stratified), "baseline"),
    "systematic_float32": Method(
        jax.jit(baselines.systematic),
        "baseline",
        theory=framework.rounding_mse,
        one_offset=True,
    ),
    "serial_multinomial_float32": Method(
        jax.jit(baselines.serial_multinomial),
        "baseline",
        theory=framework.multinomial_mse,
        cpu_only=True,
    ),
    "multinomial": Method(
        jax.jit(jaxresample.multinomial), theory=framework.multinomial_mse
    ),
    "stratified": Method(jax.jit(jaxresample.stratified)),
    "systematic": Method(
        jax.jit(jaxresample.systematic), theory=framework.rounding_mse, one_offset=True
    ),
    "residual": Method(jax.jit(jaxresample.residual)),
    "metropolis": _chains(_metropolis),
    "rejection": Method(
        jax.jit(jaxresample.rejection),
        options=lambda y: {"log_max_weight": np.float32(framework.LOG_MAX_WEIGHT)},
        proposals=lambda y: 1 / framework.beta(y),
    ),
    "megopolis": _chains(jax.jit(jaxresample.megopolis)),
    "killing": Method(jax.jit(jaxresample.killing)),
    "ssp": Method(jax.jit(jaxresample.ssp), theory=framework.rounding_mse),
    "soft": Method(jax.jit(jaxresample.soft), "weighted"),
    "partial_rejection": Method(
        jax.jit(jaxresample.partial_rejection),
        "weighted",
        options=lambda y: {"log_cap": np.float32(framework.log_cap(y))},
        proposals=lambda y: framework.beta(y) ** -0.5,
    ),
    "metropolis_c2": _chains(_metropolis, 2),
    "metropolis_c4": _chains(_metropolis, 4),
    "metropolis_c8": _chains(_metropolis, 8),
    "ess": Method(_keyless(jaxresample.effective_sample_size), "context"),
    "sort": Method(_keyless(jnp.sort), "context"),
}

STANDARD = ("multinomial", "stratified", "systematic")
ALTERNATIVES = ("metropolis", "rejection")
# The paper shortens the chains to B* / C at this y only.
SHORTENED_Y = 4.0
BY_DIVISOR = {1: "metropolis", 2: "metropolis_c2", 4: "metropolis_c4", 8: "metropolis_c8"}


def of_kind(*kinds: str) -> list[str]:
    """The names of the methods of these kinds, in the table's order."""
    return [name for name, method in METHODS.items() if method.kind in kinds]

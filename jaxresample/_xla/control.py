"""Compilation and control flow that keep their cost under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._xla.explicit import mesh_of

P = ParamSpec("P")
T = TypeVar("T")


def kernel(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compiles a function that uses 64-bit integers inside and has no derivative.

    The x64 flag is set only while the body is traced. Arguments and results are
    32-bit, so callers never see it. ``static`` names the static arguments.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def wide(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.enable_x64(True), mesh_of((args, kwargs)):
                args, kwargs = jax.tree.map(_detach, (args, kwargs))
                return function(*args, **kwargs)

        return jax.jit(wide, static_argnames=static)

    return decorate


def _detach(value: Any) -> Any:
    if not isinstance(value, Array) or not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    # The barrier stops constant folding, which rounds differently from compiled code.
    return lax.optimization_barrier(lax.stop_gradient(value))


def padded(size: int) -> int:
    """The next length that XLA's threads share evenly; odd shares run 4 times slower."""
    multiple = 8 if size < 2048 else 32
    return max(1, -(-size // multiple)) * multiple


def pad(values: Array, fill: Any = 0) -> Array:
    """Extends a vector to its `padded` length."""
    extra = padded(len(values)) - len(values)
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(0, extra, 0)])


def indices(size: int) -> Array:
    """0, 1, ..., size - 1 as int32."""
    return lax.iota(jnp.int32, size)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """The flag itself, or under ``vmap`` one unbatched flag: is it set in any lane?

    A ``cond`` on a batched flag runs both branches, and ``checkify`` refuses a
    ``while_loop`` on one.
    """
    return flag


@any_in_batch.def_vmap
def _any_over_lanes(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flag, axis=0) if batched[0] else flag), False


def while_any(unfinished: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """A ``while_loop`` that under ``vmap`` runs all lanes until the last has finished.

    Extra trips of ``body`` must not change the result of a finished lane.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In shard_map the state must start out varying over the axes that the body
        # makes it vary over. This gives it that type; XLA deletes the unused trips.
        for _ in range(2):
            state = jax.tree.map(
                lambda new, old: lax.select(False, new, old), body(state), state
            )
    return lax.while_loop(lambda s: any_in_batch(unfinished(s)), body, state)


def varying_like(values: Array, *others: Array) -> Array:
    """The same values, which ``shard_map`` takes to vary wherever any of the others do."""
    for other in others if jax.sharding.get_abstract_mesh().manual_axes else ():
        values = lax.select(
            False, jnp.zeros_like(other, values.dtype, values.shape), values
        )
    return values


def replace_where(mask: Array, compute: Callable[[], Array], values: Array) -> Array:
    """``where(mask, compute(), values)``, calling ``compute`` only if it is needed."""
    return lax.cond(
        any_in_batch(jnp.any(mask)),
        lambda: jnp.where(mask, compute(), values),
        lambda: values,
    )

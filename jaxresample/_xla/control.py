"""Compilation and control flow that keep their cost under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Literal, ParamSpec, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxresample._xla.explicit import mesh_of

P = ParamSpec("P")
T = TypeVar("T")


@overload
def setting(name: Literal["default_prng_impl"]) -> str: ...
@overload
def setting(name: str) -> bool | str: ...
def setting(name: str) -> bool | str:
    """The present value of one of JAX's switches."""
    return getattr(jax.config, f"jax_{name}")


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

        compiled = jax.jit(wide, static_argnames=static)

        # Run an operation at a time, a kernel's loops would take minutes.
        @functools.wraps(function)
        def always_compiled(*args: P.args, **kwargs: P.kwargs) -> T:
            if not setting("disable_jit"):
                return compiled(*args, **kwargs)
            with jax.disable_jit(False):
                return compiled(*args, **kwargs)

        return always_compiled

    return decorate


def _detach(value: object) -> object:
    if not isinstance(value, Array) or not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    # The barrier stops constant folding, which rounds differently from compiled code.
    return lax.optimization_barrier(lax.stop_gradient(value))


def padded(size: int) -> int:
    """The next length that XLA's threads share evenly; odd shares run 4 times slower."""
    multiple = 8 if size < 2048 else 32
    return max(1, -(-size // multiple)) * multiple


def pad(values: Array, fill: ArrayLike = 0) -> Array:
    """Extends a vector to its `padded` length."""
    extra = padded(len(values)) - len(values)
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(0, extra, 0)])


def indices(size: int) -> Array:
    """0, 1, ..., size - 1 as int32."""
    return lax.iota(jnp.int32, size)


@jax.custom_batching.custom_vmap
def max_in_batch(value: Array) -> Array:
    """The value itself, or under ``vmap`` its unbatched maximum over the lanes.

    A ``cond`` on a batched flag runs both branches, and ``checkify`` refuses a
    ``while_loop`` on one.
    """
    return value


@max_in_batch.def_vmap
def _over_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    least = jnp.zeros((), value.dtype)
    return max_in_batch(jnp.max(value, 0, initial=least) if batched[0] else value), False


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
    return lax.while_loop(lambda s: max_in_batch(unfinished(s)), body, state)


def varying_like(value: Array, *others: Array) -> Array:
    """The same value, which ``shard_map`` takes to vary wherever any of the others do."""
    own, *rest = (jax.typeof(x).manual_axis_type.varying for x in (value, *others))
    missing = frozenset().union(*rest) - own
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def only_if(due: Array | bool, compute: Callable[[], T], otherwise: T) -> T:
    """``where(due, compute(), otherwise)``, skipping ``compute`` if no lane needs it."""
    if not isinstance(due, jax.core.Tracer) and jnp.ndim(due) == 0:
        return compute() if due else otherwise

    def where_due() -> T:
        return jax.tree.map(functools.partial(lax.select, due), compute(), otherwise)

    return lax.cond(max_in_batch(jnp.any(due)), where_due, lambda: otherwise)

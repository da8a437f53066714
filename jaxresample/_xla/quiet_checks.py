"""Checks that ``checkify`` reports, and that leave no mark on a program without it.

``checkify.debug_check`` declares an effect, which takes the caller's ``jit`` off JAX's
fast dispatch and stops its export from serialising. JAX has no supported way round that,
so this module edits a jaxpr to undeclare the effect. Wherever that is not
known to be safe it makes the ordinary check, which reports the same.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import checkify

from jaxresample._xla.control import setting
from jaxresample._xla.jaxprs import without_effects as _without_effects


def check(holds: Array, message: str, start: Array | int) -> None:
    """Under ``checkify``, reports the first entry that does not hold."""
    ordinary = setting("enable_checks") or setting("disable_jit")
    if ordinary or not _can_undeclare():
        _check_with_effect(message)(holds, start)
    else:
        _check_without_effect(holds, start, message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def tie_to_check(message: str, value: Array, holds: Array, start: Array | int) -> Array:
    """The same value, whose derivative makes the `check` again.

    Differentiating a jitted function drops each equation that has no effect and no use.
    """
    return value


@tie_to_check.defjvp
def _check_again(
    message: str, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    return _check_and_use(message, *primals), tangents[0]


@jax.jit(static_argnums=0)
def _check_and_use(message: str, value: Array, holds: Array, start: Array) -> Array:
    def once(_: Array) -> Array:
        check(holds, message, start)
        return jnp.bool_(False)

    # JAX 0.10 prunes nothing inside a loop whose result is used, and XLA folds both away.
    # Where JAX does prune there, only a declared effect would keep the check.
    unknown = lax.while_loop(lambda again: again, once, jnp.bool_(True))
    return lax.select(False, jnp.where(unknown, value, value), value)


@functools.lru_cache(maxsize=256)
def _check_with_effect(message: str) -> Callable[[Array, Array | int], None]:
    @jax.jit
    def declared(holds: Array, start: Array) -> None:
        first = start + lax.argmin(holds.ravel(), 0, jnp.int32)
        fields = {"index": first} if "{index}" in message else {}
        checkify.debug_check(jnp.all(holds), message, **fields)

    return declared


def _check_without_effect(holds: Array, start: Array | int, message: str) -> None:
    (call,) = jax.make_jaxpr(_check_with_effect(message))(holds, start).eqns
    body = _without_effects(call.params["jaxpr"])
    call.primitive.bind(holds, start, **{**call.params, "jaxpr": body})


@functools.cache
def _can_undeclare() -> bool:
    """Whether this JAX accepts the edit, and ``checkify`` still finds the check."""

    def probe(holds: Array) -> None:
        _check_without_effect(holds, 0, "The probe failed.")

    flag = jax.ShapeDtypeStruct((), bool)
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            error, _ = jax.eval_shape(checkify.checkify(probe), flag)
            return bool(jax.tree.leaves(error)) and not jax.make_jaxpr(probe)(flag).effects
    except Exception:
        return False

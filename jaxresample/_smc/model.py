"""A user's model, and running it over a population with its mistakes named."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._checks.inputs import require_arguments
from jaxresample._random.keys import UNROLLED, keys_for
from jaxresample._xla.control import setting
from jaxresample._xla.explicit import zeros_along


class Model(NamedTuple):
    """A Feynman-Kac model, as three functions of one particle.

    A particle is any pytree of arrays, and ``data_t`` is one row of the data.

    Attributes:
        init: ``init(key)`` draws the state before the first row. It is not weighted.
        propagate: ``propagate(key, previous, data_t)`` draws the next state.
        log_weight: ``log_weight(previous, x, data_t)`` gives a scalar: the
            log-likelihood for a bootstrap filter, plus the log of the transition
            density over the proposal density for a guided one.
    """

    init: Callable[[Array], Any]
    propagate: Callable[[Array, Any, Any], Any]
    log_weight: Callable[[Any, Any, Any], Any]


_ARGUMENTS = {
    "init": "key",
    "propagate": "key, previous, data_t",
    "log_weight": "previous, x, data_t",
}


def require_model(model: Any) -> None:
    """Refuses anything that lacks the three functions."""
    for name in Model._fields:
        if not callable(getattr(model, name, None)):
            raise TypeError(
                f"model must be a Model of three functions, but model.{name} is missing "
                f"or cannot be called; got a {type(model).__name__}."
            )
        require_arguments(getattr(model, name), f"model.{name}", _ARGUMENTS[name])


def initial_particles(model: Model, key: Array, slots: Array) -> Any:
    """One draw of ``model.init`` for each slot."""
    particles = _for_each(lambda key: _as_arrays(model.init(key)), key, slots)
    if not jax.tree.leaves(particles):
        raise TypeError("model.init returned no array. Is its return statement missing?")
    return particles


def settle_types(model: Model, particles: Any, data_t: Any) -> Any:
    """Gives Python scalars from ``model.init`` the types that ``propagate`` returns."""

    def one_of(leaf: Array) -> jax.ShapeDtypeStruct:
        weak = jax.typeof(leaf).weak_type
        return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=weak)

    def propagated(previous: Any) -> Any:
        key = jax.random.key(0, impl="threefry2x32")
        new = _as_arrays(model.propagate(key, previous, data_t))
        require_same_shapes("model.propagate", new, previous)
        return new

    def settle(leaf: Array, new: Any) -> Array:
        if not jax.typeof(leaf).weak_type:
            return leaf
        return leaf.astype(new.dtype if _fits(leaf.dtype, new.dtype) else leaf.dtype)

    if not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(particles)):
        return particles
    new = jax.eval_shape(propagated, jax.tree.map(one_of, particles))
    return jax.tree.map(settle, particles, new)


def propagate(model: Model, key: Array, previous: Any, slots: Array, data_t: Any) -> Any:
    """One draw of ``model.propagate`` for the particle in each slot."""

    def one(key: Array, previous: Any) -> Any:
        return conform("model.propagate", model.propagate(key, previous, data_t), previous)

    return _for_each(one, key, slots, previous)


def weigh(model: Model, previous: Any, particles: Any, data_t: Any, observed: Any) -> Array:
    """``model.log_weight`` of each particle, or zeros for a missing row."""
    return log_densities(
        "model.log_weight", model.log_weight, (previous, particles), data_t, observed
    )


def log_densities(
    name: str, function: Callable[..., Any], args: Any, data_t: Any, observed: Any
) -> Array:
    """``function(*args, data_t)`` for each particle, or zeros for a missing row."""

    def one(*args: Any) -> Array:
        value = function(*args, data_t)
        if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
            raise ValueError(
                f"{name} must return one scalar for one particle, got "
                f"{jax.tree.map(jnp.shape, value)}. Sum over the observation's entries, "
                "and check that time is the first axis of the data."
            )
        if jnp.iscomplexobj(value) or jnp.result_type(value) == jnp.bool_:
            raise TypeError(f"{name} must be real, got {jnp.result_type(value)}.")
        return jnp.asarray(value, float)

    if observed is None:
        return jax.vmap(one)(*args)
    # A where would let the NaN of a missing observation into the gradient.
    zeros = zeros_along(jax.tree.leaves(args)[0])
    return lax.cond(observed, lambda: jax.vmap(one)(*args), lambda: zeros)


def advance(
    model: Model, key: Array, previous: Any, slots: Array, data_t: Any, observed: Any
) -> tuple[Any, Array]:
    """Propagates and weighs the particles in the given slots."""
    particles = propagate(model, key, previous, slots, data_t)
    return particles, weigh(model, previous, particles, data_t, observed)


def conform(name: str, new: Any, old: Any) -> Any:
    """``new`` with exactly the types of ``old``, or an error that blames ``name``."""
    new = _as_arrays(new)
    require_same_shapes(name, new, old)

    def cast(path: Any, new: Array, old: Array) -> Array:
        if jax.typeof(new).weak_type and _fits(new.dtype, old.dtype):
            return new.astype(old.dtype)
        if new.dtype != old.dtype:
            raise TypeError(
                f"{name} changed the dtype of state{jax.tree_util.keystr(path)} from "
                f"{old.dtype} to {new.dtype}. Cast it there or in model.init."
            )
        return new

    return jax.tree.map_with_path(cast, new, old)


def require_same_shapes(name: str, new: Any, old: Any) -> None:
    """Demands that the function ``name`` kept the structure and shapes of the state."""
    got, expected = (jax.tree.map(lambda leaf: list(leaf.shape), x) for x in (new, old))
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1 or any(
        a.shape != b.shape
        for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    ):
        raise ValueError(
            f"{name} must keep the structure and shapes of the state that model.init "
            f"returns: it was given shapes {expected} and returned {got}."
        )


def _for_each(function: Callable[..., Any], key: Array, slots: Array, *args: Any) -> Any:
    """Maps a function over the slots, each with a key of its own."""
    # Tracing runs nothing, so a model that turns our keys down still runs only once.
    each = jax.jit(
        lambda impl, *args: jax.vmap(function)(keys_for(key, slots, impl), *args),
        static_argnums=0,
        inline=True,
    )
    unrolled = setting("threefry_partitionable") and not setting("disable_jit")
    return each(UNROLLED if unrolled and _accepts(each, args) else "threefry2x32", *args)


def _accepts(each: Any, args: Any) -> bool:
    """Whether a model can do with `UNROLLED` keys. JAX's own give the same draws."""
    try:
        results = each.eval_shape(UNROLLED, *args)
    except (NotImplementedError, TypeError, ValueError) as error:
        # As from jax.random.poisson, or from mixing our keys with others.
        if re.search("threefry|unrolled|key<", str(error), re.IGNORECASE):
            return False
        raise
    # A state that holds a key must hold one of JAX's own.
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(results))
    return not any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes)


def _as_arrays(state: Any) -> Any:
    return jax.tree.map(jnp.asarray, state)


def _fits(weak: Any, dtype: Any) -> bool:
    """Whether a Python scalar of the first type can take the second without loss."""
    kinds = (jnp.integer, jnp.floating, jnp.complexfloating)
    first = next((at for at, kind in enumerate(kinds) if jnp.issubdtype(weak, kind)), 3)
    return any(jnp.issubdtype(dtype, kind) for kind in kinds[first:])

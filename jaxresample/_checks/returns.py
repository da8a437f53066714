"""Checks on what a user's functions return, with errors that name the function."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxresample._types import PyTree


def as_arrays(tree: PyTree) -> PyTree:
    """Turns the Python scalars of a pytree into arrays, which keep their weak type."""
    return jax.tree.map(jnp.asarray, tree)


def as_log_density(
    value: PyTree, name: str, shape: tuple[int, ...], expected: str, remedy: str
) -> Array:
    """What the function ``name`` returned, as floats of the given shape."""
    if value is None or not jax.tree_util.all_leaves([value]) or jnp.shape(value) != shape:
        got = jax.tree.map(jnp.shape, value)
        raise ValueError(f"{name} must return {expected}, got {got}. {remedy}")
    if jnp.iscomplexobj(value) or jnp.result_type(value) == jnp.bool_:
        raise TypeError(f"{name} must be real, got {jnp.result_type(value)}.")
    return jnp.asarray(value, float)


def conform(name: str, new: PyTree, old: PyTree, init: str = "model.init") -> PyTree:
    """``new`` with exactly the types of ``old``, the state that ``init`` began."""
    new = as_arrays(new)
    require_same_shapes(name, new, old, init)

    def cast(path: jax.tree_util.KeyPath, new: Array, old: Array) -> Array:
        if jax.typeof(new).weak_type and _fits(new.dtype, old.dtype):
            return new.astype(old.dtype)
        if new.dtype != old.dtype:
            raise TypeError(
                f"{name} changed the dtype of state{jax.tree_util.keystr(path)} from "
                f"{old.dtype} to {new.dtype}. Cast it there or in {init}."
            )
        return new

    return jax.tree.map_with_path(cast, new, old)


def require_same_shapes(name: str, new: PyTree, old: PyTree, init: str) -> None:
    """Demands that the function ``name`` kept the structure and shapes of a state."""
    if not same_shapes(new, old):
        raise ValueError(
            f"{name} must keep the structure and shapes of the state that {init} "
            f"returns: it was given shapes {shapes_of(old)} and returned {shapes_of(new)}."
        )


def same_shapes(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees of arrays agree in structure and shapes."""
    (a, a_structure), (b, b_structure) = map(jax.tree.flatten, (first, second))
    return (a_structure, [x.shape for x in a]) == (b_structure, [x.shape for x in b])


def shapes_of(tree: PyTree) -> PyTree:
    """The shapes of a pytree's leaves, for a message."""
    return jax.tree.map(lambda leaf: list(leaf.shape), tree)


def settle_types(update: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """Gives the Python scalars in a state the dtypes that repeating ``update`` leads to.

    ``update`` is only traced, and must keep the structure of the state.
    """
    leaves, structure = jax.tree.flatten(state)
    weak = [at for at, leaf in enumerate(leaves) if jax.typeof(leaf).weak_type]
    settled = list(leaves)

    def updated() -> list[Array]:
        return jax.tree.leaves(update(jax.tree.unflatten(structure, settled)))

    # One leaf may be copied into another, so a new dtype can take several steps to spread.
    while weak:
        new = jax.eval_shape(lambda: updated())
        changed = [
            at
            for at in weak
            if new[at].dtype != leaves[at].dtype and _fits(leaves[at].dtype, new[at].dtype)
        ]
        for at in changed or weak:
            settled[at] = leaves[at].astype((new if changed else leaves)[at].dtype)
        weak = [at for at in weak if changed and at not in changed]
    return jax.tree.unflatten(structure, settled)


@contextlib.contextmanager
def with_remedies(string_index_remedy: str | None = None) -> Iterator[None]:
    """Adds a remedy to the errors that JAX raises for common slips in a user's function."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            "The particles and the data are traced, so NumPy cannot work on them. If the "
            "model indexes a NumPy array by one, convert it first: jnp.asarray(table)[x]."
        )
        raise
    except (TypeError, IndexError) as error:
        if string_index_remedy and "string" in str(error):
            error.add_note(string_index_remedy)
        raise


def _fits(weak: DTypeLike, dtype: DTypeLike) -> bool:
    """Whether a Python scalar of the first type can take the second without loss."""
    kinds = (jnp.integer, jnp.floating, jnp.complexfloating)
    first = next((at for at, kind in enumerate(kinds) if jnp.issubdtype(weak, kind)), 3)
    return any(jnp.issubdtype(dtype, kind) for kind in kinds[first:])

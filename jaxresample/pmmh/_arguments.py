"""Checks on a start and its bounds, whose errors name the parameter."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import keystr

from jaxresample._checks.inputs import as_numbers, require_arguments
from jaxresample._checks.require import is_traced, require
from jaxresample._checks.returns import as_log_density
from jaxresample._types import Numbers, PyTree, Unchecked
from jaxresample._xla.reuse import plain_call
from jaxresample.pmmh._box import inside, moved, natural_step
from jaxresample.pmmh._types import Bounds, Box, LogPrior, Parameters, RunFilter


def require_functions(log_prior: LogPrior, run_filter: RunFilter) -> None:
    """Refuses functions that cannot be called as the sampler calls them."""
    for function, name, arguments in (
        (log_prior, "log_prior", "parameters"),
        (run_filter, "run_filter", "key, parameters"),
    ):
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of ({arguments}), got "
                f"{type(function).__name__}. Check the order of the arguments."
            )
        require_arguments(function, name, arguments)


def prior_at(log_prior: LogPrior, parameters: Parameters) -> Array:
    """``log_prior(parameters)``, as one float."""
    remedy = "Sum over the parameters."
    return as_log_density(log_prior(parameters), "log_prior", (), "one scalar", remedy)


def as_parameters(start: Unchecked) -> Parameters:
    """The same pytree, with arrays of one floating type as its leaves."""

    def as_floats(path: jax.tree_util.KeyPath, leaf: Unchecked) -> Numbers:
        name = f"parameters{keystr(path)}"
        values = as_numbers(float(leaf) if type(leaf) is int else leaf, name)
        if not jnp.issubdtype(values.dtype, jnp.floating):
            raise TypeError(
                f"{name} has dtype {values.dtype}, but the sampler takes continuous steps. "
                "Convert it to floats, or leave it out of the parameters."
            )
        return values

    start = jax.tree.map_with_path(as_floats, start)
    leaves = jax.tree.leaves(start)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"There must be at least one parameter, got {start!r}.")
    wide = any(leaf.dtype.itemsize > 4 for leaf in leaves)
    return jax.tree.map(lambda x: jnp.asarray(x, float if wide else jnp.float32), start)


def as_box(bounds: Bounds, parameters: Parameters) -> Box:
    """The bounds of each number in the flattened parameters."""
    lows, highs = zip(*_pair_for_each_leaf(bounds, parameters, ""), strict=True)
    return jnp.concatenate(lows), jnp.concatenate(highs)


def checked_start(
    log_prior: LogPrior, parameters: Parameters, bounds: Bounds
) -> tuple[Parameters, Box]:
    """Refuses a start of density zero. A traced number out of bounds becomes NaN."""

    def examine(parameters: Parameters) -> tuple[Parameters, Box, Array, Array]:
        (x, unravel), box = ravel_pytree(parameters), as_box(bounds, parameters)
        fits, possible = inside(x, box), jnp.isfinite(prior_at(log_prior, parameters))
        return unravel(jnp.where(fits, x, jnp.nan)), box, fits, possible

    marked, box, fits, possible = plain_call(examine, parameters)
    if any(map(is_traced, (fits, possible))):
        require(lambda: fits, "Number {index} of the start is not inside its bounds.")
        require(lambda: possible, "log_prior is not finite at the start.")
    elif not np.all(fits):
        at = np.argmin(fits)
        raise ValueError(
            f"The start has {_describe(parameters)[at]}, which is not strictly between its "
            f"bounds, {box[0][at]:g} and {box[1][at]:g}. Start inside them."
        )
    elif not possible:
        raise ValueError(
            f"log_prior is {prior_at(log_prior, parameters)} at the start, with "
            f"{', '.join(_suspects(log_prior, parameters, box))}. Start where the prior's "
            "density is positive and finite."
        )
    return marked, box


def _pair_for_each_leaf(bounds: Bounds, node: Parameters, path: str) -> Iterator[Box]:
    bounds = (None, None) if bounds is None else bounds
    if isinstance(node, Array) or _is_pair(bounds):
        for below, leaf in jax.tree.leaves_with_path(node):
            yield _as_pair(bounds, leaf, path + keystr(below))
        return
    given, children = _children(bounds), _children(node)
    may_omit = isinstance(bounds, dict)
    if given.keys() - children.keys() or (len(given) < len(children) and not may_omit):
        raise ValueError(
            f"bounds{path} must be a pair (low, high), or have the entries of "
            f"parameters{path}, which are {', '.join(children)}; got {bounds!r}."
        )
    for name, child in children.items():
        yield from _pair_for_each_leaf(given.get(name), child, path + name)


def _is_pair(bounds: Bounds) -> bool:
    if type(bounds) not in (tuple, list) or len(bounds) != 2:
        return False
    return jax.tree_util.all_leaves(end for end in bounds if end is not None)


def _children(node: PyTree) -> dict[str, PyTree]:
    below = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {keystr(path): child for path, child in below}


def _as_pair(pair: Unchecked, leaf: Array, path: str) -> Box:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"bounds{path} must be a pair (low, high), with None for no bound; "
            f"got {pair!r}."
        )

    def flat(end: Unchecked, default: float) -> Array:
        values = as_numbers(default if end is None else end, f"bounds{path}")
        if values.shape not in ((), leaf.shape):
            raise ValueError(
                f"Each end of bounds{path} must be a scalar, or have the parameter's "
                f"shape, {leaf.shape}; got shape {values.shape}."
            )
        return jnp.broadcast_to(jnp.asarray(values, leaf.dtype), leaf.shape).ravel()

    return flat(pair[0], -np.inf), flat(pair[1], np.inf)


def _describe(parameters: Parameters) -> list[str]:
    """The name and value of each number, in flattened order."""
    return [
        f"parameters{keystr(path)}{list(index) or ''} = {value:g}"
        for path, leaf in jax.tree.leaves_with_path(parameters)
        for index, value in np.ndenumerate(leaf)
    ]


def _suspects(log_prior: LogPrior, parameters: Parameters, box: Box) -> list[str]:
    """The numbers of which one change makes the prior finite. Failing that, all of them."""
    x, unravel = ravel_pytree(parameters)
    multiples = (-10, -3, -1.5, -0.99, -0.9, -0.5, -0.1, 0.1, 0.5, 1, 3, 10, 100)
    others = jnp.stack([moved(x, k * natural_step(x, box), box) for k in multiples])

    def mends(at: Array) -> Array:
        changed = jax.vmap(lambda other: unravel(x.at[at].set(other[at])))(others)
        return jnp.isfinite(jax.vmap(partial(prior_at, log_prior))(changed)).any()

    found = jax.lax.map(mends, jnp.arange(len(x)))
    names = _describe(parameters)
    return [names[at] for at in np.flatnonzero(found)] or names

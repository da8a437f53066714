"""Families: the particles that descend from one founder, some resamplings back.

Families are nearly independent, so their spread shows an estimate's error. Founders that
are too recent miss the error made before them, and those too far back have few families
left. So there are two generations of founders, replaced in turn, and the older is read.

Reference:
    Olsson and Douc (2019), Numerically stable online estimation of variance in particle
    filters.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxresample._smc.pieces.trackers import Generation
from jaxresample._types import PyTree
from jaxresample._xla.control import indices, only_if
from jaxresample._xla.indexing import add_at, take
from jaxresample._xla.records import record

# The younger founders take over when they have seen this many resamplings,
_RESAMPLINGS = 6
# and have, in effect, no more than this many families left.
_FAMILIES = 100
# Families count as one if the squares of their weights add up to more than this.
ONE_FAMILY = 0.999
_LONGEST = 2**30


@record
class Families:
    """Each particle's founder in two generations, and their ages in rows."""

    older: Array
    younger: Array
    older_age: Array
    younger_age: Array
    resamplings: Array  # that the younger have seen
    rows: Array  # since the first founders


class Estimate(NamedTuple):
    value: PyTree
    concentration: Array  # the sum of the squares of the families' weights


class Estimator(Protocol):
    def __call__(self, before: Array, after: Array, /) -> Estimate:
        """From the founders of the last row's particles, and those of this row's."""


def first_families(size: int) -> Families:
    """Each particle is its own founder."""
    zero = jnp.int32(0)
    return Families(indices(size), indices(size), zero, zero, zero, zero)


def family_totals(values: Array, founders: Array) -> Array:
    """The sum of the values in each family, and 0 for a family that has died out."""
    return add_at(jnp.zeros_like(values), founders, values)


def advance(
    families: Families, generation: Generation, estimator: Estimator
) -> tuple[Families, Estimate]:
    """The next families, and the estimate from the oldest founders that can give one.

    If the older founders have one family left, the younger take over at once. If they have
    too, each particle becomes a founder.
    """
    own = indices(len(families.older))
    older = take(families.older, generation.ancestors)
    younger = take(families.younger, generation.ancestors)
    older_age = jnp.minimum(families.older_age + 1, _LONGEST)
    younger_age = jnp.minimum(families.younger_age + 1, _LONGEST)

    def fall_back() -> tuple[Estimate, Array]:
        second = estimator(families.younger, younger)
        return only_if(
            second.concentration > ONE_FAMILY,
            lambda: (estimator(own, own), jnp.int32(2)),
            (second, jnp.int32(1)),
        )

    first = estimator(families.older, older)
    estimate, skipped = only_if(
        first.concentration > ONE_FAMILY, fall_back, (first, jnp.int32(0))
    )

    # Under a fixed lag, the founders must come well before the states that are reported.
    counts = generation.resampled & (younger_age > generation.lag)
    resamplings = jnp.minimum(families.resamplings + counts.astype(jnp.int32), _RESAMPLINGS)
    # Concentration grows in proportion to age, so the younger's need not be computed.
    dtype = first.concentration.dtype
    crowded = first.concentration * younger_age.astype(dtype) / older_age.astype(dtype)
    due = (resamplings == _RESAMPLINGS) & (crowded * _FAMILIES >= 1)
    steps = jnp.maximum(skipped, due.astype(jnp.int32))

    def promoted(steps: Array, first: Array, second: Array, third: Array | int) -> Array:
        return jnp.where(steps == 0, first, jnp.where(steps == 1, second, third))

    new = Families(
        older=promoted(steps, older, younger, own),
        younger=jnp.where(steps == 0, younger, own),
        older_age=promoted(steps, older_age, younger_age, 0),
        younger_age=jnp.where(steps == 0, younger_age, 0),
        resamplings=jnp.where(steps == 0, resamplings, 0),
        rows=jnp.minimum(families.rows + 1, _LONGEST),
    )
    # Founders that came after the lagged states may all share one of those states.
    age = promoted(skipped, older_age, younger_age, 0)
    too_young = age < jnp.minimum(generation.lag, new.rows)
    concentration = jnp.where(too_young, 1, estimate.concentration)
    return new, estimate._replace(concentration=concentration)

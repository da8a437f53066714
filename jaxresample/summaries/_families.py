"""Families: the particles that descend from one founder, some resamplings back.

Families are nearly independent, so their spread shows an estimate's error. Founders that
are too recent miss the error made before them, and those too far back have few families
left. So there are two generations of founders, replaced in turn, and the older is read.

Reference:
    Olsson and Douc (2019), Numerically stable online estimation of variance in particle
    filters.
"""

from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._smc.trackers import Generation
from jaxresample._types import PyTree
from jaxresample._xla.control import indices, only_if
from jaxresample._xla.indexing import add_at
from jaxresample._xla.records import record

# The younger founders take over when they have seen this many resamplings,
_RESAMPLINGS = 6
# and have, in effect, no more than this many families left.
_FAMILIES = 100
# If the estimate asks for older founders, they wait until they have this many.
_FEWEST_FAMILIES = 5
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
    memory: Array | float = 0.0  # the founders should be at least this many rows back


class Estimator(Protocol):
    def __call__(self, before: Array, after: Array, /) -> Estimate:
        """From the founders of the last row's particles, and those of this row's."""


def first_families(size: int) -> Families:
    """Each particle is its own founder."""
    zero = jnp.int32(0)
    return Families(indices(size), indices(size), zero, zero, zero, zero)


def family_totals(
    weights: Array, matrices: list[Array], founders: Array
) -> tuple[Array, list[Array]]:
    """Each family's sum of the weights, and of each line. An extinct family has 0."""

    def totals(line: Array) -> Array:
        return add_at(jnp.zeros_like(line), founders, line)

    if [(len(matrix), matrix.dtype) for matrix in matrices] != [(1, weights.dtype)]:
        return totals(weights), [jax.vmap(totals)(matrix) for matrix in matrices]
    # On the CPU, one scatter of complex numbers takes two thirds of the time of two.
    both = totals(lax.complex(weights, matrices[0][0]))
    return both.real, [both.imag[None]]


def advance(
    families: Families, generation: Generation, estimator: Estimator
) -> tuple[Families, Estimate]:
    """The next families, and the estimate from the oldest founders that can give one.

    If the older founders have one family left, the younger take over at once. If they have
    too, each particle becomes a founder.
    """
    if generation.quasi is not None:
        raise ValueError(
            "With quasi=True the particles are not independent, so one run cannot tell its "
            "own error. Run the filter for several keys. Pass their log-likelihoods to "
            "pool_runs, and take the standard deviation of their means."
        )
    own = partial(indices, len(families.older))
    founders = families.older, families.younger
    older, younger = only_if(
        generation.resampled, lambda: particles_at(founders, generation.ancestors), founders
    )
    older_age = jnp.minimum(families.older_age + 1, _LONGEST)
    younger_age = jnp.minimum(families.younger_age + 1, _LONGEST)

    def fall_back() -> tuple[Estimate, Array]:
        second = estimator(families.younger, younger)
        return only_if(
            second.concentration > ONE_FAMILY,
            lambda: (estimator(own(), own()), jnp.int32(2)),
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
    enough = jnp.where(older_age.astype(dtype) < first.memory, _FEWEST_FAMILIES, _FAMILIES)
    due = (resamplings == _RESAMPLINGS) & (crowded * enough >= 1)
    steps = jnp.maximum(skipped, due.astype(jnp.int32))

    def age_after(steps: Array) -> Array:
        return jnp.where(steps == 0, older_age, jnp.where(steps == 1, younger_age, 0))

    older, younger = only_if(
        steps > 0, lambda: (jnp.where(steps == 1, younger, own()), own()), (older, younger)
    )
    new = Families(
        older=older,
        younger=younger,
        older_age=age_after(steps),
        younger_age=jnp.where(steps == 0, younger_age, 0),
        resamplings=jnp.where(steps == 0, resamplings, 0),
        rows=jnp.minimum(families.rows + 1, _LONGEST),
    )
    # Founders that came after the lagged states may all share one of those states.
    too_young = age_after(skipped) < jnp.minimum(generation.lag, new.rows)
    concentration = jnp.where(too_young, 1, estimate.concentration)
    return new, estimate._replace(concentration=concentration)

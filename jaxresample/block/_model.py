"""The block filter as a Feynman-Kac model, whose ``mutate`` ends by resampling."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxresample._checks.returns import as_log_density
from jaxresample._random.slots import SlotKeys
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.core import FeynmanKac, Parents, RowKeys, Transition
from jaxresample._smc.ledger import status_of
from jaxresample._smc.model import BatchedModel, Model, Rows, checked_model
from jaxresample._smc.population import Population
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, Particles, Row
from jaxresample._xla.control import only_if
from jaxresample._xla.fusion import stored
from jaxresample._xla.no_derivative import refusing_derivatives
from jaxresample.block._draws import draw_blocks
from jaxresample.block._partition import as_partition, count_units

_NO_GRADIENT = (
    "block.particle_filter has no derivative with respect to what its weights depend on. "
    "Each block's draw changes the future of its neighbours, and a gradient along lineages "
    "would miss that. Use a method that needs only values, such as iterated filtering. "
    "If the units are independent, differentiate jax.vmap of particle_filter over them."
)


def block_model(
    model: Model | BatchedModel, size: int, blocks: int | ArrayLike, scheme: Scheme
) -> FeynmanKac:
    """A model whose particles all leave a row with one weight: the row's likelihood.

    So the core sums the log-likelihood as ever, and has nothing to resample.
    """
    require_scheme(scheme)
    population = Population(size)

    def select(key: Key, state: FilterState, row: Rows) -> Parents:
        return Parents(state.particles, state.log_weights, population.slots(), True)

    def mutate(fk: FeynmanKac, keys: RowKeys, parents: Parents, row: Rows) -> Transition:
        previous, units = parents.particles, count_units(parents.particles)
        partition = as_partition(blocks, units)
        # Unless they are stored, XLA draws the particles once for each of two uses.
        new = stored(
            fk.model.propagate(SlotKeys(keys.slots, parents.ancestors), previous, row)
        )

        log_g = _observed_log_weights(model, previous, new, row)
        log_g = refusing_derivatives(log_g, _NO_GRADIENT)
        seen: Array | bool = True
        if row.observed is not None:
            flags = _unit_flags(row.observed, row.extra, units)
            seen = partition.sum(flags.astype(jnp.int32)) > 0
        ancestors, increments, ess, in_range = draw_blocks(
            keys.select, log_g, partition, scheme, seen
        )
        particles = jax.tree.map(lambda leaf: partition.copy(leaf, ancestors), new)

        reports = {
            "increment": increments,
            "ess": ess,
            "status": status_of(increments),
            "ancestors": jnp.where(in_range[:, None], ancestors, -1),
        }
        return Transition(
            parents, particles, parents.log_weights + increments.sum(), reports
        )

    checked = checked_model(model, population)
    return FeynmanKac(population, checked, select, mutate, has_lineages=False)


def _observed_log_weights(
    model: Model | BatchedModel, previous: Particles, particles: Particles, row: Rows
) -> Array:
    """The (N, U) log-weights of a row, which are 0 for each missing unit."""
    size, units = jax.tree.leaves(particles)[0].shape[:2]
    batched = isinstance(model, BatchedModel)
    shape = (size, units) if batched else (units,)
    whose = "each particle of a BatchedModel" if batched else "one particle"

    def checked(previous: Particles, particles: Particles, data_t: Row) -> Array:
        return as_log_density(
            model.log_weight(previous, particles, data_t),
            "model.log_weight",
            shape,
            f"a number for each unit of {whose}, with shape {shape}",
            "Sum within each unit, but not over the units.",
        )

    def weigh() -> Array:
        every = checked if batched else jax.vmap(checked, (0, 0, None))
        return every(previous, particles, row.data)

    if row.observed is None:
        return weigh()
    zeros = jnp.zeros((size, units))
    log_g = zeros if row.is_forecast else only_if(row.observed, weigh, zeros)
    return jnp.where(_unit_flags(row.observed, row.extra, units)[None], log_g, 0)


def _unit_flags(of_row: Array, of_units: Array | None, units: int) -> Array:
    """Which units are observed, in a row that has flags."""
    if of_units is None:
        return jnp.full(units, of_row)
    if len(of_units) != units:
        raise ValueError(
            f"observed must have the shape (T,), or (T, U) with U = {units} units; got "
            f"{len(of_units)} flags for each row."
        )
    return of_units & of_row

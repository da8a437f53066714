"""Propagating and weighing a population, without ever running a dead particle."""

from typing import NamedTuple

import jax
from jax import Array

from jaxresample._ancestry.survivors import find_living, select
from jaxresample._random.bits import Seed
from jaxresample._smc.batching import CheckedModel, Rows, SlotKeys, if_observed
from jaxresample._smc.population import Population, Update
from jaxresample._smc.results import Resampled
from jaxresample._types import Particles, PyTree
from jaxresample._xla.fusion import stored


class Transition(NamedTuple):
    """A population before and after one row."""

    previous: Particles
    previous_log_weights: Array
    particles: Particles
    log_weights: Array


class ModelAtRow(NamedTuple):
    """The model at one row, with that row's random seed."""

    functions: CheckedModel
    population: Population
    seed: Seed
    row: Rows

    def propagate(self, slots: Array, previous: Particles) -> Particles:
        """The next state of the particles in these slots."""
        return self.functions.propagate(SlotKeys(self.seed, slots), previous, self.row.data)

    def weigh(self, previous: Particles, particles: Particles) -> Array:
        """``model.log_weight``, or zeros if the row is missing."""
        return if_observed(self.functions.log_weight, previous, particles, row=self.row)

    def propagate_and_weigh(self, parents: Resampled) -> tuple[Particles, Array]:
        """The new particles, and what ``model.log_weight`` adds to each log-weight.

        It does both at once, so that a population in place is overwritten block by block.
        """
        previous, slots = parents.particles, self.population.slots()
        if parents.resampled is True:
            # This filter resamples at every row, and a scheme draws no dead particle.
            return self.run(slots, previous)
        return self._run_living(slots, previous, parents.log_weights)

    def run(self, slots: Array, previous: Particles) -> tuple[Particles, Array]:
        """The new particles and their log-factors, with the noise of the given slots."""
        return self._map(self._run_block, slots, previous)

    def _run_block(self, slots: Array, previous: Particles) -> tuple[Particles, Array]:
        particles = self.propagate(slots, previous)
        return particles, self.weigh(previous, particles)

    def _run_living(
        self, slots: Array, previous: Particles, log_weights: Array
    ) -> tuple[Particles, Array]:
        """The model gets a live particle in place of each dead one, which stays as is."""
        alive, donor = find_living(previous, log_weights)

        def block(labels: tuple[Array, Array], old: Particles) -> tuple[Particles, Array]:
            slots, alive = labels
            given = select(alive, old, donor)
            # Unless they are stored, XLA draws the particles once for each of two uses.
            new = jax.tree.map(stored, self.propagate(slots, given))
            return select(alive, new, old), self.weigh(given, new)

        return self._map(block, (slots, alive), previous)

    def _map(
        self, update: Update, labels: PyTree, old: Particles
    ) -> tuple[Particles, Array]:
        population = self.population
        labels, old = population.shard((labels, old))
        if self.functions.splittable:
            return population.shard(population.map(update, labels, old))
        return population.shard(update(labels, old))

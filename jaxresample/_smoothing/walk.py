"""Drawing paths backwards, a row at a time. Every smoother does it with this loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._checks.narrowing import warn
from jaxresample._checks.returns import as_log_density
from jaxresample._legacy import reads_of_missing_rows
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import Seed, threefry
from jaxresample._smc.model import LogDensity, Rows
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._smoothing.draws import (
    Crossing,
    Diagnostics,
    Draw,
    follow_parents,
    propose,
)
from jaxresample._types import Data, Particle, Particles, Paths, PyTree, Row
from jaxresample._xla.control import only_if
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.threads import on_all_cores
from jaxresample._xla.progress import Progress
from jaxresample._xla.tracing import as_constant


class Link(NamedTuple):
    """The population before a row, and the ancestors of the row's particles in it."""

    particles: Particles
    log_weights: Array
    ancestors: Array


class Walk(NamedTuple):
    """M paths, drawn from the last row back to some population."""

    chosen: Array  # the index of each path's particle in that population
    states: Particles  # those particles
    paths: Paths  # (T, M, ...), filled in for the later rows
    diagnostics: Diagnostics  # (T,), of the step back across each of those rows


class Sampler(NamedTuple):
    """How paths are drawn."""

    seed: Seed
    draw: Draw
    log_transition: LogDensity | None  # None for `follow_parents`
    data: Data
    bounds: Array | None = None  # on log_transition, for each row
    # Whether ``draw`` may be used across row t. If not, paths follow their parents.
    may_draw: Callable[[Array, Crossing], Array | bool] = lambda t, crossing: True

    def across_missing_rows(
        self,
        rows: Rows,
        particles: Particles,
        log_weight: Callable[[Particles, Particles, Rows], Array] | None,
        has_lineages: bool,
    ) -> "Sampler":
        """The one rule for a missing row, whose observation is only a placeholder.

        The filter's own ancestors are a right way across, if it has lineages. A backward
        draw gives more diverse paths, and is used wherever no placeholder can tilt it.
        ``log_weight`` is the model's, if that is known.
        """
        if self.log_transition is None or rows.observed is None:
            return self
        one, row = row_at(particles, 0), replace(rows.blank(), observed=None)
        reads = reads_of_missing_rows(
            lambda data_t: _evaluate(self.log_transition, data_t, one, one),
            None if log_weight is None else lambda x: log_weight(x, particles, row),
            row.data,
            particles,
        )
        if reads == "observation" and not has_lineages:
            warn(
                "log_transition may read the observation of a missing or masked row, and "
                "after a move the filter's own ancestors are a biased way across. Use no "
                "masks, put the observed flags in data, and have log_transition leave out "
                "the observation where its flag is false."
            )
        # Flags in the data are the only right way after a move, and masks rule those out.
        if reads == "nothing" or (not has_lineages and log_weight is not None):
            return self

        def may_draw(t: Array, crossing: Crossing) -> Array:
            if reads == "observation":
                return row_at(rows.observed, t)
            parents = particles_at(crossing.particles, crossing.parents)
            density = jax.vmap(crossing.log_transition)(parents, crossing.states)
            return row_at(rows.observed, t) | jnp.all(jnp.isfinite(density))

        return self._replace(may_draw=may_draw)

    def begin(self, last: Particles, log_weights: Array, count: int) -> Walk:
        """Draws the ends of ``count`` paths from the last population."""
        length = len(jax.tree.leaves(self.data)[0])
        seed = threefry(self.seed, length, 0)
        index = propose(seed, 0, shifted(log_weights).astype(float), count)[0]
        states = as_constant(lambda: particles_at(last, index))
        paths = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(length, *x.shape)), states)
        blank = Diagnostics(jnp.full(length, -jnp.inf, float), jnp.zeros(length, bool))
        return Walk(index, states, paths, blank)

    def walk_back(
        self,
        walk: Walk,
        link_at: Callable[[Array], Link],
        first: Array | int,
        stop: Array | int,
        progress: Progress = lambda t: None,
    ) -> Walk:
        """Steps back across the rows ``stop - 1``, ..., ``first``.

        The paths are constants to differentiation, as any discrete draw is.
        """

        def next_step(done: Array, walk: Walk) -> Walk:
            t = stop - 1 - on_all_cores(done, walk.chosen)
            progress(t)
            return self._step_back(t, walk, link_at(t))

        if not len(walk.diagnostics.stranded):
            return walk
        count = jnp.asarray(stop - first, jnp.int32)
        return as_constant(lambda: lax.fori_loop(jnp.int32(0), count, next_step, walk))

    def _step_back(self, t: Array, walk: Walk, link: Link) -> Walk:
        parents = take(link.ancestors, walk.chosen).clip(0, len(link.ancestors) - 1)
        crossing = Crossing(
            particles=link.particles,
            log_weights=shifted(link.log_weights).astype(float),
            states=walk.states,
            parents=parents.astype(jnp.int32),
            log_transition=partial(_evaluate, self.log_transition, row_at(self.data, t)),
            bound=row_at(self.bounds, t),
        )
        seed = threefry(self.seed, t, 0)
        index, diagnostics = only_if(
            self.may_draw(t, crossing),
            lambda: self.draw(seed, crossing),
            follow_parents(seed, crossing),
        )
        return Walk(
            index,
            particles_at(link.particles, index),
            put_row(walk.paths, t, walk.states),
            put_row(walk.diagnostics, t, diagnostics),
        )


def keep_link(before: FilterState, _: FilterState, info: StepInfo) -> tuple[Link, Array]:
    """What a smoother keeps of each step of the filter: its link and its status."""
    return Link(before.particles, before.log_weights, info.ancestors), info.status


def row_at(rows: PyTree, t: Array | int) -> PyTree:
    """Entry ``t`` along the first axis of every leaf."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, t, keepdims=False), rows)


def put_row(rows: PyTree, t: Array | int, row: PyTree) -> PyTree:
    """The reverse of `row_at`."""
    return jax.tree.map(
        partial(lax.dynamic_update_index_in_dim, index=t, axis=0), rows, row
    )


def _evaluate(
    log_transition: LogDensity | None, data_t: Row, previous: Particle, x: Particle
) -> Array:
    assert log_transition is not None
    return as_log_density(
        log_transition(previous, x, data_t),
        "log_transition",
        (),
        "one scalar for one pair of particles",
        "Sum over the state's entries.",
    )

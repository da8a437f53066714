"""Drawing paths backwards, a row at a time. Every smoother does it with this loop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxresample._ancestry.survivors import particles_at
from jaxresample._checks.returns import as_log_density
from jaxresample._numerics.log_weights import shifted
from jaxresample._random.bits import Seed, threefry
from jaxresample._smc.model import LogDensity
from jaxresample._smc.pieces.progress import Progress
from jaxresample._smc.results import FilterState, StepInfo
from jaxresample._smoothing.step import Diagnostics, Draw, Step, follow_parents, propose
from jaxresample._types import Data, Particle, Particles, Paths, PyTree, Row
from jaxresample._xla.control import only_if
from jaxresample._xla.indexing import take
from jaxresample._xla.loops.threads import on_all_cores
from jaxresample._xla.tracing import as_constant, reads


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
    may_draw: Callable[[Array, Step], Array | bool] = lambda t, step: True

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
        step = Step(
            particles=link.particles,
            log_weights=shifted(link.log_weights).astype(float),
            states=walk.states,
            parents=parents.astype(jnp.int32),
            log_transition=partial(_evaluate, self.log_transition, row_at(self.data, t)),
            bound=row_at(self.bounds, t),
        )
        seed = threefry(self.seed, t, 0)
        index, diagnostics = only_if(
            self.may_draw(t, step),
            lambda: self.draw(seed, step),
            follow_parents(seed, step),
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


def reads_row(log_transition: LogDensity, particles: Particles, data_t: Row) -> bool:
    """Whether ``log_transition`` does anything with its ``data_t``."""
    one = row_at(particles, 0)
    return reads(lambda row: _evaluate(log_transition, row, one, one), data_t)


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

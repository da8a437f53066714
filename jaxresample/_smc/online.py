"""The filter as an init and a step, for data that arrives a row at a time."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
from jax import Array
from jax.sharding import Mesh
from jax.stages import Lowered, Traced
from jax.typing import ArrayLike

from jaxresample._checks.data import as_row, is_on_host
from jaxresample._checks.inputs import as_key
from jaxresample._checks.narrowing import warn
from jaxresample._checks.remedies import frame_remedy
from jaxresample._checks.returns import with_remedies
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc import core
from jaxresample._smc.build import build
from jaxresample._smc.core import Loop
from jaxresample._smc.filter import loop_with, run_rows
from jaxresample._smc.model import BatchedModel, Model, Rows
from jaxresample._smc.options.gradient import Gradient
from jaxresample._smc.options.lookahead import Lookahead
from jaxresample._smc.options.missing import checked_row, checked_rows
from jaxresample._smc.options.move import Move
from jaxresample._smc.options.order import Order
from jaxresample._smc.options.padding import as_num_rows
from jaxresample._smc.results import FilterResult, FilterState, StepInfo
from jaxresample._smc.start import as_state
from jaxresample._smc.trackers import Summary
from jaxresample._types import Data, Key, PyTree, Row


class FilterStep(Protocol):
    """``step(key, state, data_t, observed=None)`` gives the new state and a `StepInfo`."""

    def __call__(
        self, key: Key, state: FilterState, data_t: Row, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]: ...


class Filter(NamedTuple):
    """A filter for data that arrives in parts. Its functions are compiled.

    Attributes:
        init: ``init(key)`` gives the first `FilterState`.
        step: ``step(key, state, data_t, observed=None)`` resamples, propagates and
            weighs, and gives the new `FilterState` and a `StepInfo`. If you add c to
            every log-weight between two steps, the log-likelihood rises by c.
    """

    init: Callable[[Key], FilterState]
    step: FilterStep

    def run(
        self,
        key: Key,
        state: FilterState,
        data: Data,
        *,
        observed: ArrayLike | None = None,
        num_rows: ArrayLike | None = None,
        history: bool = False,
    ) -> tuple[FilterState, FilterResult]:
        """Takes in many rows, as `step` would. It compiles once for each shape of data.

        Args:
            key: A PRNG key. As in `particle_filter`, the rows get all but the first of
                ``jax.random.split(key, T + 1)``.
            state: The state from `init`, `step`, `run` or `filter_state`.
            data: A pytree whose leaves have a leading time axis of length T.
            observed: As for `particle_filter`.
            num_rows: As for `particle_filter`.
            history: As for `particle_filter`.

        Returns:
            The new state, and the result. Its log-likelihood covers all rows so far, and
            its fields with a time axis cover these rows.
        """
        step = inspect.unwrap(self.step)
        if not isinstance(step, _CompiledStep):
            raise TypeError(
                "Filter.run needs the step that make_filter returned. To run your own "
                "over many rows, call it in jax.lax.scan."
            )
        if step is not self.step:
            warn(
                "Filter.run takes the steps that make_filter compiled, and does not call "
                "your wrapper of step. To use the wrapper, call it in jax.lax.scan."
            )
        return step.run(key, state, data, observed, num_rows, bool(history))


def make_filter(
    model: Model | BatchedModel,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike | None = None,
    summary: Summary = None,
    move: Move | None = None,
    in_place: bool = False,
    mesh: Mesh | None = None,
    lookahead: Lookahead | None = None,
    order: Order | None = None,
    gradient: Gradient | None = None,
    quasi: bool = False,
) -> Filter:
    """Builds a filter that takes its data a row, or a batch of rows, at a time.

    The model is traced at the first call, so a global that changes later is not seen.

    Args:
        model: As for `particle_filter`, like all the other arguments.
        num_particles: N.
        scheme: The resampling scheme.
        ess_threshold: The share of N below which the ESS triggers resampling.
        summary: What to report of each step's population.
        move: What to do to the population after resampling.
        in_place: Whether to overwrite the population. Outside a loop this saves memory
            only with ``jax.jit(step, donate_argnums=1)``.
        mesh: The devices to shard the particles over.
        lookahead: A guess at the next row's log-likelihood, to resample by.
        order: The order in which the scheme sees the particles.
        gradient: How ``jax.grad`` estimates a derivative.
        quasi: Whether the particles are quasi-random.

    Returns:
        A `Filter`, which unpacks as the pair ``(init, step)``.

    Example:
        >>> coin = jaxresample.Model(
        ...     init=lambda key: 0.5,
        ...     propagate=lambda key, p, heads: p,
        ...     log_weight=lambda _, p, heads: jnp.log(jnp.where(heads, p, 1 - p)),
        ... )
        >>> init, step = jaxresample.make_filter(coin, 10)
        >>> state, info = step(jax.random.key(1), init(key), True)
        >>> print(jnp.exp(state.log_likelihood).round(3))
        0.5
    """
    build_model = partial(
        build,
        model,
        num_particles,
        scheme=scheme,
        ess_threshold=ess_threshold,
        in_place=in_place,
        mesh=mesh,
        order=order,
        move=move,
        lookahead=lookahead,
        gradient=gradient,
        quasi=quasi,
    )
    step = _CompiledStep(lambda gaps: loop_with(build_model(has_gaps=gaps), summary))
    return Filter(step.init, step)


class _CompiledStep:
    """A filter's jitted step, behind the checks that must come before ``jit``.

    ``jit`` would narrow what is still on the host, and drop its masks, in silence. Like a
    jitted function, this can be traced, lowered and exported.
    """

    # With no __dict__, functools.wraps finds nothing to copy onto a wrapper.
    __slots__ = ("__weakref__", "_forecast", "_population", "_run", "_step", "init")
    __name__ = "step"

    def __init__(self, make_loop: Callable[[bool], Loop]) -> None:
        # Each trace makes its own loop, since a loop keeps the traces of its model.
        self._population = population = make_loop(False).fk.population

        def init(key: Key) -> FilterState:
            with with_remedies():
                return make_loop(False).init(as_key(key))

        def step(
            is_forecast: bool,
            key: Key,
            state: FilterState,
            data_t: Row,
            observed: ArrayLike | None = None,
        ) -> tuple[FilterState, StepInfo]:
            row = Rows(*as_row(data_t, observed), is_forecast=is_forecast)
            loop = make_loop(row.observed is not None)
            with with_remedies():
                state = loop.resume(as_state(state, "state", population.size), row)
                state, info = loop.step(state, (core.row_keys(as_key(key)), row))
            return loop.end(state), info

        def run(
            key: Key, state: FilterState, rows: Rows, num_rows: Array | None, history: bool
        ) -> tuple[FilterState, FilterResult]:
            loop = make_loop(rows.observed is not None)
            return run_rows(loop, key, state, rows, num_rows, history)[:2]

        self.init = jax.jit(population.under_mesh(init))
        self._step = jax.jit(population.under_mesh(partial(step, False)))
        self._forecast = jax.jit(population.under_mesh(partial(step, True)))
        self._run = jax.jit(run, static_argnames="history")

    def __call__(
        self, key: Key, state: FilterState, data_t: Row, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        if is_on_host(state):
            state = as_state(state, "state", self._population.size)
        row = checked_row(data_t, observed)
        step = self._forecast if row.is_forecast else self._step
        return step(key, self._population.to_mesh(state), row.data, row.observed)

    def trace(self, *args: PyTree, **kwargs: PyTree) -> Traced:
        """As for a jitted function, and so are the next three."""
        return self._step.trace(*args, **kwargs)

    def lower(self, *args: PyTree, **kwargs: PyTree) -> Lowered:
        return self._step.lower(*args, **kwargs)

    def eval_shape(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self._step.eval_shape(*args, **kwargs)

    def clear_cache(self) -> None:
        for jitted in self._step, self._forecast:
            jitted.clear_cache()  # type: ignore[attr-defined]

    def run(
        self,
        key: Key,
        state: FilterState,
        data: Data,
        observed: ArrayLike | None,
        num_rows: ArrayLike | None,
        history: bool,
    ) -> tuple[FilterState, FilterResult]:
        """`Filter.run`. The tuple cannot gain a field, so its step holds the rest."""
        state = self._population.to_mesh(as_state(state, "state", self._population.size))
        rows = checked_rows(data, observed)
        count = as_num_rows(num_rows, len(rows))
        with with_remedies(frame_remedy(data)):
            return self._run(as_key(key), state, rows, count, history=history)

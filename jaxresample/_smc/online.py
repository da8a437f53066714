"""The filter as an init and a step, for data that arrives a row at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.data import as_row, as_rows, is_on_host
from jaxresample._checks.inputs import as_key
from jaxresample._checks.remedies import frame_remedy
from jaxresample._checks.returns import with_remedies
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc import loop
from jaxresample._smc.batching import Rows
from jaxresample._smc.filter import or_forecast, run_rows
from jaxresample._smc.ledger import _Carry as _Carry  # Pickles look for it here.
from jaxresample._smc.model import BatchedModel, Model
from jaxresample._smc.options import Options, build
from jaxresample._smc.pieces.gradient import Gradient
from jaxresample._smc.pieces.lookahead import Lookahead
from jaxresample._smc.pieces.move import Move
from jaxresample._smc.pieces.order import Order
from jaxresample._smc.pieces.padding import as_num_rows
from jaxresample._smc.pieces.trackers import Summary
from jaxresample._smc.results import FilterResult, FilterState, StepInfo
from jaxresample._smc.start import as_state, pack, unpack
from jaxresample._types import Data, Key, PyTree, Row


class Step(Protocol):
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
    step: Step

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
        # The tuple cannot gain a field, so its step holds the rest of the filter.
        compiled = getattr(self.step, "compiled_filter", None)
        if compiled is None:
            raise TypeError("Filter.run needs the step that make_filter returned.")
        return compiled.run(key, state, data, observed, num_rows, bool(history))


def make_filter(
    model: Model | BatchedModel,
    num_particles: int,
    *,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike = 0.5,
    summary: Summary = None,
    move: Move | None = None,
    in_place: bool = False,
    mesh: Mesh | None = None,
    lookahead: Lookahead | None = None,
    order: Order | None = None,
    gradient: Gradient | None = None,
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
    compiled = _CompiledFilter(Options.among(locals()))

    def step(
        key: Key, state: FilterState, data_t: Row, observed: ArrayLike | None = None
    ) -> tuple[FilterState, StepInfo]:
        return compiled.step(key, state, data_t, observed)

    # With the methods of a jitted function, step can be lowered and exported.
    for method in ("trace", "lower", "eval_shape", "clear_cache"):
        setattr(step, method, getattr(compiled.jitted_step, method))
    vars(step)["compiled_filter"] = compiled
    return Filter(compiled.init, step)


class _CompiledFilter:
    """The jitted functions of a filter, behind the checks that must come before ``jit``.

    ``jit`` would narrow what is still on the host, and drop its masks, in silence.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.population = options, build(options).population
        size, under_mesh = self.population.size, self.population.under_mesh

        # Each trace builds its own pieces, since they keep the traces of the model.
        def init(key: Key) -> FilterState:
            pieces = build(options)
            with with_remedies():
                state = loop.first_state(pieces, as_key(key))
            return pack(loop.LoopState(state, pieces.summaries.init(state)))

        def step(
            key: Key, state: FilterState, data_t: Row, observed: ArrayLike | None = None
        ) -> tuple[FilterState, StepInfo]:
            pieces, row = build(options), Rows(*as_row(data_t, observed))
            with with_remedies():
                old = loop.settle_state(
                    pieces, unpack(as_state(state, "state", size)), row.data
                )
                new, info = loop.step(pieces, loop.step_keys(as_key(key)), old, row)
            return pack(new), info

        def run(*args: PyTree, history: bool) -> tuple[FilterState, FilterResult]:
            key, state, rows, num_rows = args
            return run_rows(build(options), key, state, rows, num_rows, history)

        self.init = jax.jit(under_mesh(init))
        self.jitted_step = jax.jit(under_mesh(step))
        self.jitted_run = jax.jit(run, static_argnames="history")

    @functools.cached_property
    def forecaster(self) -> "_CompiledFilter":
        return _CompiledFilter(self.options.for_forecast())

    def step(
        self, key: Key, state: FilterState, data_t: Row, observed: ArrayLike | None
    ) -> tuple[FilterState, StepInfo]:
        if is_on_host(state):
            state = as_state(state, "state", self.population.size)
        data_t, flag = as_row(data_t, observed)
        args = key, self.population.to_mesh(state), data_t, flag
        return or_forecast(
            lambda: self.jitted_step(*args),
            lambda: self.forecaster.jitted_step(*args),
            observed,
            flag,
        )

    def run(
        self,
        key: Key,
        state: FilterState,
        data: Data,
        observed: ArrayLike | None,
        num_rows: ArrayLike | None,
        history: bool,
    ) -> tuple[FilterState, FilterResult]:
        state = self.population.to_mesh(as_state(state, "state", self.population.size))
        values, flags, length = as_rows(data, observed)
        args = as_key(key), state, Rows(values, flags), as_num_rows(num_rows, length)
        with with_remedies(frame_remedy(data)):
            return or_forecast(
                lambda: self.jitted_run(*args, history=history),
                lambda: self.forecaster.jitted_run(*args, history=history),
                observed,
                flags,
            )

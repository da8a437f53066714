"""The one way in: the filter, `smooth` and the conditional filter all begin here."""

from collections.abc import Callable
from typing import TypeVar

from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_size
from jaxresample._checks.remedies import frame_remedy
from jaxresample._checks.returns import with_remedies
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc import core
from jaxresample._smc.core import FeynmanKac, Parents
from jaxresample._smc.model import BatchedModel, Model, Rows, checked_model
from jaxresample._smc.options.bound import with_checked_bound
from jaxresample._smc.options.gradient import Gradient, with_gradient
from jaxresample._smc.options.lookahead import Lookahead, with_lookahead
from jaxresample._smc.options.missing import with_missing_rows
from jaxresample._smc.options.move import Move, with_move
from jaxresample._smc.options.order import Order, with_order
from jaxresample._smc.options.quasi import quasi_resampling, with_quasi_keys
from jaxresample._smc.population import population_for
from jaxresample._smc.resampler import Resampler, as_threshold, draws_of, is_fixed_at
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, PyTree, Unchecked
from jaxresample._xla.reuse import plain_call

T = TypeVar("T")


def build(
    model: Model | BatchedModel,
    num_particles: int,
    *,
    has_gaps: bool,
    scheme: Scheme = systematic,
    ess_threshold: ArrayLike | None = None,
    in_place: bool = False,
    mesh: Mesh | None = None,
    order: Order | None = None,
    move: Move | None = None,
    lookahead: Lookahead | None = None,
    gradient: Gradient | None = None,
    quasi: bool = False,
) -> FeynmanKac:
    """The bootstrap filter of a model, wrapped in each option that was given.

    `particle_filter` says what the options mean. ``has_gaps`` says that the rows will come
    with flags. Each wrapper sees the ones above it, so their order matters where it says.
    """
    size = as_size(num_particles, "num_particles", least=1)
    population = population_for(size, in_place, mesh)
    if quasi:
        ess_threshold, order = quasi_resampling(
            scheme, ess_threshold, order, in_place, mesh
        )
    threshold = as_threshold(0.5 if ess_threshold is None else ess_threshold)

    draw = draws_of(scheme, population, size, rescaled=True)
    if order is not None:
        draw = with_order(draw, order, mesh)
    resampler = Resampler(population, draw, threshold)

    def select(key: Key, state: FilterState, row: Rows) -> Parents:
        weights = state.log_weights, state.ess, state.carry.log_mean
        return Parents(*resampler(key, state.particles, *weights))

    fk = FeynmanKac(population, checked_model(model, population), select, core.mutate)
    if quasi:
        fk = with_quasi_keys(fk)
    if is_fixed_at(threshold, 1):
        fk = with_checked_bound(fk, scheme)
    # After all that reads an observation in `log_weight`.
    if has_gaps:
        fk = with_missing_rows(fk)
    # Before the next two, which ask whether there are lineages.
    if move is not None:
        fk = with_move(fk, move, ever_resamples=not is_fixed_at(threshold, 0))
    if lookahead is not None:
        fk = with_lookahead(fk, lookahead)
    # Last, since a derivative runs the model again.
    return with_gradient(fk, gradient)


def call_on(data: Unchecked, run: Callable[..., T], *args: PyTree) -> T:
    """``run(*args)`` as one program, with remedies for slips in reading the ``data``."""
    with with_remedies(frame_remedy(data)):
        return plain_call(run, *args)

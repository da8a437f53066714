"""The options of a filter, and the pieces of its step that they turn into."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._checks.inputs import as_size
from jaxresample._checks.require import is_traced, require
from jaxresample._schemes.strata import systematic
from jaxresample._schemes.types import Scheme, require_scheme
from jaxresample._smc.batching import CheckedModel, checked_model
from jaxresample._smc.model import BatchedModel, Model
from jaxresample._smc.pieces.gradient import Gradient, NoGradient, as_gradient
from jaxresample._smc.pieces.lookahead import Lookahead, Resample, resampling
from jaxresample._smc.pieces.move import Move, MoveIfResampled, moving
from jaxresample._smc.pieces.order import Order, sorter
from jaxresample._smc.pieces.trackers import Reporter, Summary, summarising
from jaxresample._smc.population import Population, population_for
from jaxresample._smc.resampler import Resampler, as_threshold
from jaxresample._types import Particles, PyTree, Row
from jaxresample._xla.tracing import is_transformed


class Options(NamedTuple):
    """All that defines a filter. `particle_filter` says what each option means."""

    model: Model | BatchedModel
    num_particles: int
    scheme: Scheme = systematic
    ess_threshold: ArrayLike = 0.5
    summary: Summary = None
    move: Move | None = None
    in_place: bool = False
    mesh: Mesh | None = None
    lookahead: Lookahead | None = None
    order: Order | None = None
    gradient: Gradient | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, PyTree]) -> "Options":
        """Picks the options out of the arguments of a public function."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

    def for_forecast(self) -> "Options":
        """The same filter for rows that are all missing: nothing reads an observation."""
        model = self.model
        if isinstance(model, BatchedModel):
            model = replace(model, log_weight=lambda *_: jnp.zeros(self.num_particles))
        else:
            model = Model(model.init, model.propagate, lambda *_: 0.0)
        return self._replace(model=model, lookahead=None)


class Pieces(NamedTuple):
    """What the step calls. An option that was not given is a piece that does nothing."""

    population: Population
    model: CheckedModel
    resample: Resample
    move: MoveIfResampled
    gradient: Gradient
    summaries: Reporter
    moves: bool  # whether `move` can ever change a particle


def build(options: Options) -> Pieces:
    """Checks the options, and turns each into its piece."""
    require_scheme(options.scheme)
    size = as_size(options.num_particles, "num_particles", least=1)
    population = population_for(size, options.in_place, options.mesh)
    threshold, gradient = as_threshold(options.ess_threshold), as_gradient(options.gradient)
    moves = options.move is not None and (is_traced(threshold) or bool(threshold > 0))
    model = gradient.prepare(checked_model(options.model, population), moves)
    bound = getattr(options.scheme, "keywords", {}).get("log_max_weight")
    if bound is not None and not is_traced(threshold) and threshold == 1:
        model = model._replace(log_weight=_checked_against(bound, model, population))
    sort = sorter(options.order, options.mesh)
    resampler = Resampler(
        population,
        options.scheme,
        threshold,
        size,
        sort,
        scheme_has_derivative=gradient.scheme_has_derivative,
        in_filter=True,
    )
    return Pieces(
        population,
        model,
        resampling(resampler, options.lookahead, moves),
        moving(options.move, population),
        gradient if is_transformed() else NoGradient(),
        summarising(options.summary, population, moves, options.lookahead is not None),
        moves,
    )


def _checked_against(
    bound: ArrayLike, model: CheckedModel, population: Population
) -> Callable[[Particles, Particles, Row], Array]:
    """``model.log_weight``, which tells ``checkify`` if it exceeds the scheme's bound."""
    is_within = population.with_auto_axes(lambda values: ~(values > bound), split=[0])

    def log_weight(previous: Particles, particles: Particles, data_t: Row) -> Array:
        values = model.log_weight(previous, particles, data_t)
        require(
            lambda: is_within(values),
            "model.log_weight is above log_max_weight for particle {index}. Raise the "
            "bound, or use partial_rejection, which needs none.",
        )
        return values

    return log_weight

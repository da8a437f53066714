"""``quasi=``: slot i holds the i-th quantile of the parents, and gets Sobol point i.

Reference:
    Gerber and Chopin (2015), Sequential quasi Monte Carlo.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxresample._ancestry.quick_order import quick_order
from jaxresample._checks.narrowing import warn
from jaxresample._random.slots import QuasiSlotKeys, SlotKeys
from jaxresample._schemes.catalogue import function_of, is_ours
from jaxresample._schemes.ssp import ssp
from jaxresample._schemes.strata import stratified, systematic
from jaxresample._schemes.types import Scheme
from jaxresample._smc.core import FeynmanKac, Parents
from jaxresample._smc.model import Rows
from jaxresample._smc.options.order import Order
from jaxresample._smc.resampler import as_threshold, is_fixed_at
from jaxresample._smc.results import FilterState
from jaxresample._types import Key, Particles


def quasi_resampling(
    scheme: Scheme,
    ess_threshold: ArrayLike | None,
    order: Order | None,
    in_place: bool,
    mesh: Mesh | None,
) -> tuple[float, Order]:
    """The threshold and the order that quasi-random particles need."""
    if ess_threshold is not None and not is_fixed_at(as_threshold(ess_threshold), 1):
        raise ValueError(
            "quasi=True resamples at every row, to keep the particles in order. Leave out "
            "ess_threshold, or pass a concrete 1."
        )
    if in_place or mesh is not None:
        raise ValueError(
            "quasi=True sorts all the particles in each row, which cannot be done in place "
            "or on a mesh. Pass in_place=False and no mesh."
        )
    function = function_of(scheme)
    if is_ours(function) and function not in (systematic, stratified, ssp):
        name = getattr(function, "__name__", "this scheme")
        warn(
            f"quasi=True loses most of its gain with {name}, whose draws are not evenly "
            "spread along the order. Use systematic, stratified or ssp."
        )
    return 1.0, quick_order if order is None else order


def with_quasi_keys(inner: FeynmanKac) -> FeynmanKac:
    """The same model, whose keys carry quasi-random numbers."""
    if not inner.model.splittable:
        raise TypeError(
            "quasi=True gives each particle a key of its own, so it needs a Model. In a "
            "BatchedModel, draw by jax.vmap over quasi_keys(key, num_particles), and pass "
            "ess_threshold=1 and order=hilbert_order in place of quasi=True."
        )

    def init(keys: SlotKeys) -> Particles:
        return inner.model.init(QuasiSlotKeys(*keys))

    def propagate(keys: SlotKeys, previous: Particles, row: Rows) -> Particles:
        return inner.model.propagate(QuasiSlotKeys(*keys), previous, row)

    def select(key: Key, state: FilterState, row: Rows) -> Parents:
        parents = inner.select(key, state, row)
        return parents._replace(notes={**parents.notes, "quasi": jnp.array(True)})

    model = inner.model._replace(init=init, propagate=propagate)
    return replace(inner, model=model, select=select)

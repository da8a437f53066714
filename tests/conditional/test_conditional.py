"""Conditional resampling has the rotated scheme's law, given the one fixed slot."""

import functools

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_array_equal

from jaxresample import conditional
from tests.support import oracles
from tests.support.schemes import (
    BY_NAME,
    LOG_WEIGHTS,
    REPEATS,
    WEIGHTS,
    assert_valid,
    keys,
    log,
    repeat,
)
from tests.support.stats import Rejected, assert_law

KEY = jax.random.key(0)
every_name = pytest.mark.parametrize("name", conditional.__all__)


@functools.cache
def compiled(name):
    def draw(key, log_weights, slot, ancestor):
        return getattr(conditional, name)(key, log_weights, slot=slot, ancestor=ancestor)

    return jax.jit(jax.vmap(draw, (0, None, None, 0)))


def draws(name, log_weights, slot, ancestor):
    ancestors = np.broadcast_to(np.int32(ancestor), REPEATS)
    return np.asarray(compiled(name)(keys(), np.float32(log_weights), slot, ancestors))


def joint_law(name):
    return oracles.rotated(BY_NAME[name].law(WEIGHTS, 5))


def ancestors_from_the_weights():
    return np.random.default_rng(0).choice(5, REPEATS, p=WEIGHTS)


@every_name
@pytest.mark.parametrize("slot", [0, 3])
@pytest.mark.long
def test_an_ancestor_drawn_from_the_weights_gives_back_the_joint_law(name, slot):
    ancestors = draws(name, log(WEIGHTS), slot, ancestors_from_the_weights())
    assert_law(ancestors, joint_law(name))


@every_name
@pytest.mark.parametrize(("slot", "ancestor"), [(0, 0), (4, 1), (1, 3), (2, 4)])
def test_law_given_the_slot(name, slot, ancestor):
    law = joint_law(name) * (np.indices((5,) * 5)[slot] == ancestor)
    assert_law(draws(name, log(WEIGHTS), slot, ancestor), law / law.sum())


@pytest.mark.parametrize("name", ["systematic", "killing"])
@pytest.mark.long
def test_the_check_rejects_overwriting_one_slot(name):
    shifts = np.random.default_rng(1).integers(5, size=(REPEATS, 1))
    plain = repeat(BY_NAME[name], log(WEIGHTS))
    ancestors = np.take_along_axis(plain, (np.arange(5) + shifts) % 5, axis=1)
    assert_law(ancestors, joint_law(name))
    ancestors[:, 0] = ancestors_from_the_weights()
    with pytest.raises(Rejected):
        assert_law(ancestors, joint_law(name))


@every_name
@pytest.mark.parametrize("ancestor", [0, 2, 4])
def test_an_ancestor_of_negligible_weight_holds_its_slot_and_no_other(name, ancestor):
    log_weights = np.float32([-np.inf, 0, -np.inf, -1, -np.inf])
    log_weights[ancestor] = -200
    ancestors = draws(name, log_weights, 1, ancestor)
    assert_valid(ancestors, log_weights)
    assert np.all((ancestors == ancestor) == (np.arange(5) == 1))


@every_name
def test_traced_bad_input_stays_in_range(name):
    for log_weights, slot, ancestor in [
        (log(WEIGHTS), 9, -3),
        (log(WEIGHTS), -1, 9),
        (log(WEIGHTS), 0, 2),
        ([np.nan] * 5, 0, 2),
    ]:
        assert_valid(draws(name, log_weights, slot, ancestor), np.zeros(5))


@every_name
@pytest.mark.parametrize(
    ("slot", "ancestor", "error", "message"),
    [
        (0, 2, ValueError, "ancestor has weight zero"),
        (5, 0, ValueError, "slot must be between 0 and 4"),
        (0, -1, ValueError, "ancestor must be between 0 and 4"),
        (0.0, 0, TypeError, "slot must hold integers"),
        (0, [0, 1], ValueError, "ancestor must be a scalar"),
    ],
)
def test_a_bad_condition_is_refused(name, slot, ancestor, error, message):
    with pytest.raises(error, match=message):
        getattr(conditional, name)(KEY, log(WEIGHTS), slot=slot, ancestor=ancestor)


@every_name
@pytest.mark.long
def test_checkify_agrees_with_an_eager_call_and_reports_a_zero_weight(name):
    def draw(ancestor):
        return getattr(conditional, name)(KEY, LOG_WEIGHTS, slot=3, ancestor=ancestor)

    checked = jax.jit(checkify.checkify(draw))
    heaviest = int(np.argmax(LOG_WEIGHTS))
    error, ancestors = checked(heaviest)
    assert error.get() is None
    assert ancestors[3] == heaviest
    assert_valid(ancestors, LOG_WEIGHTS)
    assert_array_equal(ancestors, draw(heaviest))
    assert "ancestor has weight zero" in checked(int(np.argmin(LOG_WEIGHTS)))[0].get()

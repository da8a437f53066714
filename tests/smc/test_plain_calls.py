"""A plain call sees today's model, runs it once, and compiles only what is new."""

import gc
import logging
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxresample as jr
from jaxresample._xla import reuse
from tests.support.meshes import line
from tests.support.state_space import KEY, Y, linear_model


@pytest.fixture
def compiles(caplog):
    """Counts the programs that a call lowers."""

    def count(call):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            call()
        return sum(message.startswith("Compiling") for message in caplog.messages)

    return count


def constant(read):
    return jr.Model(lambda key: 0.0, lambda key, x, y: x, lambda *_: jnp.sum(read()))


def total(model):
    return jr.particle_filter(KEY, model, Y[:1], 2, ess_threshold=0).log_likelihood


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.long),
        pytest.param({"scheme": jr.residual, "in_place": True}, marks=pytest.mark.slow),
        pytest.param(
            {"scheme": jr.soft, "order": jr.hilbert_order}, marks=pytest.mark.slow
        ),
        pytest.param({"scheme": jr.metropolis}, marks=pytest.mark.slow),
    ],
)
def test_a_repeated_call_compiles_nothing(compiles, options):
    def calls(key, ys):
        model = linear_model()
        result = jr.particle_filter(key, model, ys, 11, history=True, **options)
        jr.trace_lineages(result.history)
        jr.resample(key, result.particles, result.log_weights, **options)

    other = jax.random.key(1)
    assert compiles(lambda: calls(KEY, Y)) > 0
    assert compiles(lambda: calls(other, Y[::-1])) == 0


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.long
def test_a_value_that_has_changed_is_seen(kind, wrap):
    for value in (1.0, 2.0):
        held = kind(value if kind is float else [value / 2] * 2)
        assert total(constant(wrap(partial(jnp.asarray, held)))) == value


def test_one_model_sees_an_attribute_change_and_an_array_overwritten():
    box = {"scale": 1.0, "table": np.ones(2, np.float32)}
    model = constant(lambda: box["scale"] * jnp.asarray(box["table"]))
    assert total(model) == 2
    box["scale"] = 2.0
    assert total(model) == 4
    box["table"][0] = 3
    assert total(model) == 8


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.long
def test_no_large_array_is_kept_alive(wrap):
    def run():
        table = jnp.ones(2**19)
        assert reuse.plain_call(wrap(lambda i: table[i]), jnp.int32(0)) == 1
        return weakref.ref(table)

    table = run()
    gc.collect()
    assert table() is None


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.long
def test_an_array_is_not_kept_so_it_may_be_deleted(wrap):
    def scaled(table):
        # The rule of a custom_jvp is a closure, which a kept jaxpr would hold.
        scale = jax.custom_jvp(lambda x: x * table)
        scale.defjvps(lambda tangent, *_: tangent * table)
        return reuse.plain_call(wrap(lambda x: scale(x).sum()), np.float32(2))

    for _ in range(2):
        table = jnp.full(1024, 3.0)
        assert scaled(table) == 6144
        table.delete()
        table = weakref.ref(table)
        gc.collect()
        assert table() is None


@pytest.mark.long
def test_a_plain_call_works_under_grad_and_vmap():
    def scaled(s):
        return s * total(constant(lambda: 3.0))

    def inside(s):
        return total(constant(lambda: s * s))

    def lane(_):
        return reuse.plain_call(lambda: 2 * jax.lax.axis_index("lane"))

    assert jax.grad(scaled)(1.0) == 3
    assert_array_equal(jax.vmap(scaled)(jnp.arange(2.0)), [0, 3])
    assert_allclose(jax.vmap(jax.grad(inside))(jnp.arange(2.0)), [0, 2], rtol=1e-6)
    assert_array_equal(jax.vmap(lane, axis_name="lane")(jnp.arange(2.0)), [0, 2])


def test_a_changed_rule_of_differentiation_is_seen():
    for slope in (2.0, 3.0):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        assert jax.grad(partial(reuse.plain_call, same))(1.0) == slope


def test_a_program_runs_on_the_devices_in_use():
    def devices():
        return reuse.plain_call(lambda: jnp.ones(2)).devices()

    for device in jax.devices()[:2]:
        with jax.default_device(device):
            assert devices() == {device}
        with jax.set_mesh(jax.sharding.Mesh([device], "i")):
            assert devices() == {device}
    with jax.set_mesh(line(2)):
        assert jax.grad(lambda s: s * len(devices()))(1.0) == 2


@pytest.mark.slow
def test_clearing_jaxs_caches_drops_the_programs(compiles):
    call = partial(reuse.plain_call, lambda x: x + 104, np.float32(1))
    assert [compiles(call), compiles(call)] == [1, 0]
    programs = weakref.ref(reuse._programs.eval_shape())
    jax.clear_caches()
    gc.collect()
    assert programs() is None and compiles(call) == 1


def test_the_oldest_program_makes_room(compiles, monkeypatch):
    monkeypatch.setattr(reuse, "_MAX_PROGRAMS", 2)
    one = jnp.ones(())
    counts = [
        compiles(lambda n=n: reuse.plain_call(lambda x: x + n, one))
        for n in (101, 102, 101, 103, 101, 102)
    ]
    assert counts == [1, 1, 0, 1, 0, 1]


@pytest.mark.parametrize("sampler", [jax.random.normal, partial(jax.random.poisson, lam=2)])
@pytest.mark.long
def test_the_model_runs_once_for_each_particle(sampler):
    calls = []

    def propagate(key, x, y):
        jax.debug.callback(calls.append, x)
        return x + sampler(key).astype(float)

    model = jr.Model(jax.random.normal, propagate, lambda *_: 0.0)
    jr.particle_filter(KEY, model, Y[:1], 4, ess_threshold=0)
    jax.effects_barrier()
    assert len(calls) == 4


def test_an_error_in_the_model_is_never_swallowed():
    errors = [ValueError("only the first time")]

    def init(key):
        if errors:
            raise errors.pop()
        return 0.0

    with pytest.raises(ValueError, match="only the first time"):
        total(linear_model()._replace(init=init))


def bounded(key, log_weights, count, bound):
    return jr.rejection(key, log_weights, count, log_max_weight=bound)


@pytest.mark.long
@pytest.mark.parametrize("offset", [0, 30, -1e9])
def test_resample_keeps_a_bound_on_the_users_scale(offset):
    log_weights = np.array([-10.1, -30.1, -30.1, -30.1]) + offset
    call = partial(jr.resample, KEY, jnp.arange(4), log_weights)
    new = call(scheme=partial(jr.rejection, log_max_weight=offset - 10))
    assert_array_equal(new.ancestors, 0)
    new = call(scheme=partial(jr.partial_rejection, log_cap=offset - 40))
    assert_array_equal(new.ancestors, range(4))
    assert_allclose(new.log_weights, log_weights, rtol=1e-6, atol=1e-5)
    with pytest.raises(ValueError, match="above log_max_weight"):
        call(scheme=partial(jr.rejection, log_max_weight=offset - 11))


@pytest.mark.long
def test_a_bound_inside_a_function_is_on_the_users_scale_or_gets_a_warning():
    log_weights = np.array([-10.1, -30.1, -30.1, -30.1])

    def draw(bound, offset=0):
        scheme = partial(bounded, bound=bound)
        return jr.resample(
            KEY, jnp.arange(4), log_weights + offset, scheme=scheme
        ).ancestors

    assert_array_equal(draw(-10), 0)
    assert_array_equal(jax.jit(draw)(-10.0), 0)
    with pytest.warns(UserWarning, match="functools.partial"):
        assert_array_equal(draw(0.0, -1e9), 0)


@pytest.mark.parametrize("size", [37, 38])
@pytest.mark.long
def test_a_first_plain_resample_compiles_at_most_three_programs(compiles, size):
    options = {"ess_threshold": 0.9, "in_place": True} if size == 37 else {}
    x, log_weights = jax.device_put(np.float32([np.arange(size)] * 2))
    assert 0 < compiles(lambda: jr.resample(KEY, x, log_weights, **options)) <= 3


def test_a_users_scheme_and_order_see_a_value_that_has_changed():
    box, x = {}, jnp.arange(4)

    def scheme(key, log_weights, count):
        return np.full(count, box["place"], np.int32)

    for place, shift in [(0, 0), (1, 0), (1, 2)]:
        box.update(place=place, shift=shift)
        new = jr.resample(
            KEY, x, jnp.zeros(4), scheme=scheme, order=lambda x: jnp.roll(x, -box["shift"])
        )
        assert_array_equal(new.particles, place + shift)
    box["place"] = 4
    with pytest.raises(ValueError, match="out of range"):
        jr.resample(KEY, x, jnp.zeros(4), scheme=scheme)

"""The code that an accelerator would run, run on the CPU, gives the same results."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.schemes import BY_NAME, N, random_log_weights

KEY = jax.random.key(0)


def ancestry(size):
    return np.random.default_rng(0).integers(size, size=size, dtype=np.int32)


def calls(size):
    """Each function by name, with its one argument."""
    log_weights, ancestors = random_log_weights(size), ancestry(size)
    counts = np.bincount(ancestors, minlength=size).astype(np.int32)
    table = {
        name: (functools.partial(scheme, KEY), log_weights)
        for name, scheme in BY_NAME.items()
    }
    for name in jr.conditional.__all__:
        draw = functools.partial(getattr(jr.conditional, name), KEY, slot=3)
        heaviest = int(np.argmax(log_weights))
        table[f"conditional-{name}"] = (
            functools.partial(draw, ancestor=heaviest),
            log_weights,
        )
    for method in ("fill", "parallel", "serial"):
        table[f"permute-{method}"] = functools.partial(jr.permute, method=method), ancestors
    table["ancestors_to_offspring"] = jr.ancestors_to_offspring, ancestors
    table["offspring_to_ancestors"] = jr.offspring_to_ancestors, counts
    return table


@pytest.fixture(scope="module", params=[N, pytest.param(100_003, marks=pytest.mark.slow)])
def on_the_cpu(request):
    """Gives the CPU's results, and then makes every choice of platform take its default."""
    with jax.numpy_dtype_promotion("strict"):
        cases = {
            name: (function, argument, np.asarray(function(argument)))
            for name, (function, argument) in calls(request.param).items()
        }
    assert "platform_index" in str(jax.make_jaxpr(probe)(0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            jax.lax, "platform_dependent", lambda *args, default, **others: default(*args)
        )
        jax.clear_caches()
        yield cases
    jax.clear_caches()


def probe(x):
    return jax.lax.platform_dependent(x, cpu=lambda x: x, default=lambda x: -x)


QUICK = ("multinomial", "systematic", "metropolis")
NAMES = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in calls(N)
]


@pytest.mark.parametrize("name", NAMES)
def test_the_default_branches_agree_with_the_cpu(on_the_cpu, name):
    function, argument, expected = on_the_cpu[name]
    assert_array_equal(function(argument), expected)
    # No choice of platform has escaped the patch.
    assert "platform_index" not in str(jax.make_jaxpr(function)(argument))

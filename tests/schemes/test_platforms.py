"""The code that an accelerator would run, run on the CPU, gives the same results."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxresample as jr
from tests.support.programs import as_on_a_gpu
from tests.support.schemes import BY_NAME, N, random_log_weights

KEY = jax.random.key(0)
slow = pytest.mark.slow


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


def test_a_gpu_takes_the_default_branch():
    def probe(x):
        return jax.lax.platform_dependent(x, cpu=lambda x: x, default=lambda x: -x)

    assert (probe(1), as_on_a_gpu(probe)(1)) == (1, -1)


ON_BOTH_VERSIONS = {"multinomial", "systematic", "metropolis"}
# One of each kind of loop, search and scan, at a size that takes several blocks.
# Among so many weights, unoptimised code rounds a last bit differently here and there.
LARGE = ["stratified", "multinomial-ordered", "ssp", "rejection", "megopolis", "chopthin"]
LARGE += ["multinomial", "permute-fill"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "size"),
    [
        *(
            pytest.param(name, N, marks=() if name in ON_BOTH_VERSIONS else slow)
            for name in calls(N)
        ),
        *(
            pytest.param(name, 100_003, marks=[slow, pytest.mark.optimised])
            for name in LARGE
        ),
    ],
)
def test_the_default_branches_agree_with_the_cpu(name, size):
    function, argument = calls(size)[name]
    assert_array_equal(as_on_a_gpu(function)(argument), function(argument))

"""No count of the programs compiled for a GPU rises above its ceiling.

After a change that lowers one, write the ceilings again, with the gpu-counts extra:

    JAX_PLATFORMS=cpu python examples/benchmark.py --sections gpu --peers |
        grep '^|' >tests/gpu/ceilings.md
"""

import functools
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.experimental.compilation_cache import compilation_cache

import jaxresample

pytestmark = [pytest.mark.gpu, pytest.mark.lenient]

HERE = Path(__file__).parent
HEADER, _, *LINES = (
    [cell.strip() for cell in line.split("|")[1:-1]]
    for line in (HERE / "ceilings.md").read_text().splitlines()
)
CEILINGS = {line[0]: line for line in LINES}
VECTOR = jax.ShapeDtypeStruct((1000,), jnp.float32)


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(HERE.parents[1] / "examples")
    # A program compiled with no device cannot be read back from the cache.
    was_enabled = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield lambda name: importlib.import_module(f"benchmarking.{name}")
    jax.config.update("jax_enable_compilation_cache", was_enabled)
    compilation_cache.reset_cache()


def numbers(cell):
    return [] if cell == "-" else [float(one.replace(",", "")) for one in cell.split("+")]


def test_every_scheme_has_a_ceiling(part):
    gpu = part("gpu.counts")
    assert set(CEILINGS) == set(gpu.ROWS) and gpu.HEADER == HEADER
    schemes = {
        name
        for name, value in vars(jaxresample).items()
        if inspect.isfunction(value)
        and not name.endswith("_cumulative_offspring")
        and list(inspect.signature(value).parameters)[:2] == ["key", "log_weights"]
    }
    assert "systematic" in schemes and schemes <= set(CEILINGS)


@pytest.mark.parametrize("row", CEILINGS)
def test_no_count_rises(part, row):
    (line,) = part("gpu.counts").count_row(row, part("gpu.counts").SIZE, peers=[])
    for name, value, ceiling in list(zip(HEADER, line, CEILINGS[row], strict=True))[2:]:
        found, allowed = numbers(part("report").cell(value)), numbers(ceiling)
        assert len(found) <= len(allowed) and sum(found) <= sum(allowed), name


def test_one_kernel_is_counted(part):
    counts, scratch = part("gpu.a100").count(lambda x, y: jnp.sin(x) * y, VECTOR, VECTOR)
    assert (*counts, scratch) == (1, 0, 1, 0, (), 3 * 4000, 2 * 1000, 0)


def test_a_loop_of_known_length_counts_once_for_each_trip(part):
    def launches(trips):
        def loop(x):
            return lax.fori_loop(0, trips, lambda _, x: jnp.sin(x), x)

        return part("gpu.a100").count(loop, VECTOR)[0].launches

    # Each trip launches the sine, and the addition to the counter.
    assert launches(300) - launches(100) == 2 * 200


def test_the_host_waits_for_a_cond_in_no_graph_and_for_a_loop_that_depends_on_data(part):
    def program(x):
        x = lax.cond(x[0] > 0, lambda: lax.fori_loop(0, 99, step, x), lambda: jnp.cos(x))
        return lax.while_loop(lambda x: x[0] > 0.1, jnp.sin, x)

    def step(_, x):
        return jnp.sin(x)

    counts, _ = part("gpu.a100").count(program, VECTOR)
    assert (counts.waits, counts.per_trip) == (2, (2,)) and 2 <= counts.launches < 99


def test_the_host_does_not_wait_for_a_cond_among_enough_kernels_for_a_graph(part):
    def program(x):
        for _ in range(5):
            x = lax.optimization_barrier(jnp.sin(x))
        return lax.cond(x[0] > 0, jnp.cos, jnp.tan, x)

    counts, _ = part("gpu.a100").count(program, VECTOR)
    assert (counts.graphs, counts.unrecorded, counts.waits) == (1, 0, 0)


@pytest.mark.parametrize("scheme", [jaxresample.metropolis, jaxresample.megopolis])
@pytest.mark.parametrize("steps", [1, 32])
def test_a_short_chain_is_one_graph_no_longer_than_systematic(part, scheme, steps):
    draw = functools.partial(scheme, num_steps=steps)
    log_weights = jax.ShapeDtypeStruct((part("gpu.counts").SIZE,), jnp.float32)
    counts, _ = part("gpu.a100").count(draw, jax.random.key(0), log_weights)
    assert (counts.graphs, counts.unrecorded, counts.waits) == (1, 0, 0)
    assert counts.launches <= int(CEILINGS["systematic"][HEADER.index("Launches")])


def test_the_scratch_of_a_chain_does_not_grow_with_its_length(part):
    def scratch(steps, size):
        draw = functools.partial(jaxresample.metropolis, num_steps=steps)
        log_weights = jax.ShapeDtypeStruct((size,), jnp.float32)
        return part("gpu.a100").count(draw, jax.random.key(0), log_weights)[1] / size

    # Bytes for each particle. All steps at once would take at least 8 for each step.
    assert scratch(10_000, 2**16) < 160 and scratch(32, 2**22) < 160

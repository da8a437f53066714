"""The suite runs in float32 under strict promotion: x64 would hide what we promise."""

import gc
import os
import tempfile

import jax
import pytest

# Simulated devices for the sharded tests. All other tests run on the first.
jax.config.update("jax_num_cpu_devices", 8)


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile several times faster, to slower code than users get",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "optimised: needs the code that users get, so not for --unoptimised"
    )
    if config.getoption("unoptimised"):
        skip_optimisations()
    share_compiled_programs(config)


def skip_optimisations():
    """XLA reads these flags when it starts, here and in each process that a test starts."""
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()


def share_compiled_programs(config):
    """Compiling is most of a run, so its workers share what they have compiled."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # One worker may meet an entry that another is still writing, and then compiles it.
    config.addinivalue_line(
        "filterwarnings", "ignore:Error .* persistent compilation cache"
    )


def pytest_collection_finish():
    """Tracing makes millions of objects that stay, and each full collection visits them."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Tests marked peers or lenient run under JAX's defaults instead."""
    foreign = request.node.get_closest_marker("peers") or request.node.get_closest_marker(
        "lenient"
    )
    with (
        jax.numpy_dtype_promotion("standard" if foreign else "strict"),
        jax.numpy_rank_promotion("allow" if foreign else "raise"),
    ):
        yield

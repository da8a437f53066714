"""The suite runs in float32 under strict promotion: x64 would hide what we promise."""

import os
import tempfile

import jax
import pytest

# Simulated devices for the sharded tests. All other tests run on the first.
jax.config.update("jax_num_cpu_devices", 8)


def pytest_configure(config):
    """Compiling is nearly all of a run, so its workers share what they have compiled."""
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


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Tests marked peers or lenient run under JAX's defaults instead."""
    foreign = request.node.get_closest_marker("peers") or request.node.get_closest_marker(
        "lenient"
    )
    with jax.numpy_dtype_promotion("standard" if foreign else "strict"):
        yield

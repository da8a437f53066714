"""The suite runs in float32 under strict promotion: x64 would hide what we promise."""

import jax
import pytest

# Simulated devices for the sharded tests. All other tests run on the first.
jax.config.update("jax_num_cpu_devices", 8)


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Tests marked peers or lenient run under JAX's defaults instead."""
    foreign = request.node.get_closest_marker("peers") or request.node.get_closest_marker(
        "lenient"
    )
    with jax.numpy_dtype_promotion("standard" if foreign else "strict"):
        yield

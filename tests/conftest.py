"""The suite runs in float32 under strict promotion: x64 would hide what we promise."""

import jax
import pytest


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Tests marked peers or lenient run under JAX's defaults instead."""
    foreign = request.node.get_closest_marker("peers") or request.node.get_closest_marker(
        "lenient"
    )
    with jax.numpy_dtype_promotion("standard" if foreign else "strict"):
        yield

"""Compiles for an NVIDIA A100 that need not be there, and counts the program's work."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
from jax.experimental import topologies

from benchmarking.gpu.hlo import Counts, ordinary_path, recorded_in_graphs

# NVIDIA's specification of the 80 GB model, in the form that XLA takes.
_HARDWARE = {
    "cuda_compute_capability": "{major: 8 minor: 0}",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    # From CUDA 12.3, XLA records a cond in a CUDA graph.
    "driver_version": '"12.9.0"',
    "runtime_version": '"12.9.0"',
}


class NoCompilerError(Exception):
    """XLA's CUDA compiler is not installed."""


def count(function: Callable[..., object], *arguments: object) -> tuple[Counts, int]:
    """The counts of ``function`` on arguments of these types, and its bytes of scratch."""
    abstract = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_placement()), arguments
    )
    with tempfile.TemporaryDirectory() as folder:
        program = jax.jit(function).lower(*abstract).compile({"xla_dump_to": folder})
        # XLA writes this plan only for a program in which it has recorded a graph.
        plans = Path(folder).glob("*.thunk_sequence_after_thunk_passes.txt")
        plan = "".join(path.read_text() for path in plans)
        (metadata,) = Path(folder).glob("*.thunk_metadata.txt")
        graph_of = recorded_in_graphs(plan, metadata.read_text())
    counts = ordinary_path(program.as_text(), graph_of)
    return counts, program.memory_analysis().temp_size_in_bytes


@functools.cache
def _placement() -> jax.sharding.Sharding:
    hardware = " ".join(f"{name}: {value}" for name, value in _HARDWARE.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" '
        "runtime_version {major: 12 minor: 9} "
        f"dnn_version_info {{major: 9 minor: 1}} gpu_device_info {{{hardware}}}"
    )
    try:
        machine = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=target
        )
    except RuntimeError as error:
        raise NoCompilerError(
            f"XLA cannot compile for CUDA here ({error}). Add its compiler with "
            '`pip install ".[gpu-counts]"`, and set JAX_PLATFORMS=cpu.'
        ) from error
    return jax.sharding.SingleDeviceSharding(machine.devices[0])

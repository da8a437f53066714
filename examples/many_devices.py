"""A particle filter sharded over all the devices it finds, beside one device.

    JAX_NUM_CPU_DEVICES=8 python examples/many_devices.py
    JAX_NUM_CPU_DEVICES=32 python examples/many_devices.py --measure

The first simulates eight devices on a CPU. The second prints the memory of a device and
the bytes it sends as the mesh grows. Neither is a timing.
"""

import argparse
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxresample
from jaxresample import sharded

WIDTH, STEPS = 16, 20
SPLIT = PartitionSpec("particles")

# Sixteen coordinates that each decay towards their neighbour; the first is observed.
MODEL = jaxresample.Model(
    init=lambda key: jax.random.normal(key, (WIDTH,)),
    propagate=lambda key, x, y: (
        0.8 * jnp.roll(x, 1) + 0.6 * jax.random.normal(key, x.shape)
    ),
    log_weight=lambda _, x, y: norm.logpdf(y, x[0], 0.5),
)


@jax.jit(static_argnames=("num_particles", "mesh"))
def run(key, num_particles, mesh):
    def mean(particles, log_weights):
        return jnp.exp(log_weights) @ particles[:, 0]

    data = 1.5 * jnp.sin(jnp.arange(STEPS) / 3)
    return jaxresample.particle_filter(
        key, MODEL, data, num_particles, summary=mean, mesh=mesh
    )


def compare(per_device, alone):
    mesh = jax.make_mesh((jax.device_count(),), ("particles",))
    key, size = jax.random.key(0), per_device * mesh.size
    results = {"mesh": run(key, size, mesh)}
    if alone:
        results["one device"] = run(key, size, None)
    # Every process takes part in the computing; only the printing is left to one.
    if jax.process_index() == 0:
        shard = results["mesh"].particles.addressable_shards[0].data
        print(f"{size} particles on {mesh.size} devices, {len(shard)} on each")
        print(f"{'':<12}{'log-likelihood':>16}{'last mean':>16}")
        for name, result in results.items():
            mean = np.asarray(result.summaries)[-1]
            print(f"{name:<12}{float(result.log_likelihood):>16.4f}{mean:>16.4f}")


def mapped(function, mesh):
    function = partial(function, axis_name="particles")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))


def memory(mesh, per_device):
    """XLA's plan for one device, in shards: two functions' scratch, and a whole filter."""
    key, size = jax.random.key(0), per_device * mesh.size
    array = partial(jax.ShapeDtypeStruct, sharding=NamedSharding(mesh, SPLIT))
    particles, ancestors = array((size, WIDTH), "float32"), array((size,), "int32")
    programs = (
        mapped(partial(sharded.systematic, key), mesh).lower(array((size,), "float32")),
        mapped(sharded.gather, mesh).lower(particles, ancestors),
        jax.jit(jaxresample.gather).lower(particles, ancestors),
        run.lower(key, size, mesh),
    )
    *parts, whole = (program.compile().memory_analysis() for program in programs)
    sizes = [part.temp_size_in_bytes for part in parts]
    sizes.append(whole.temp_size_in_bytes + whole.output_size_in_bytes)
    return [f"{size / (4 * WIDTH * per_device):.2f}" for size in sizes]


def traffic(mesh, per_device):
    """The kB that one device sends round the ring in one resampling, in four cases."""
    key, size = jax.random.key(0), per_device * mesh.size
    rng, slots = np.random.default_rng(0), np.arange(size)
    typical = np.float32(-0.5 * (rng.normal(size=size) - 1) ** 2)
    cases = (
        typical,
        np.where(slots < per_device, typical, -np.inf),
        np.where(slots == 0, typical, -np.inf),
    )
    sent, ppermute = [], jax.lax.ppermute

    def counted(block, *args):
        jax.debug.callback(lambda block: sent.append(block.nbytes), block)
        return ppermute(block, *args)

    def total(result):
        jax.block_until_ready(result)
        jax.effects_barrier()
        kilobytes = sum(sent) / mesh.size / 1000
        sent.clear()
        return f"{kilobytes:,.0f}"

    jax.clear_caches()
    with mock.patch.object(jax.lax, "ppermute", counted):
        draw = mapped(partial(sharded.systematic, key), mesh)
        copy = partial(mapped(sharded.gather, mesh), np.zeros((size, WIDTH), np.float32))
        cells = [total(copy(draw(log_weights))) for log_weights in cases]
        cells.append(total(copy(np.asarray(jaxresample.multinomial(key, typical)))))
    jax.clear_caches()
    return cells


def measure(per_device):
    print(f"A shard is {per_device} particles, or {4 * WIDTH * per_device / 1000:,.0f} kB.")
    tables = {
        memory: ["`sharded.systematic`", "`sharded.gather`", "Plain `gather`", "Filter"],
        traffic: ["Typical", "One device survives", "One particle survives", "Multinomial"],
    }
    for table, columns in tables.items():
        print(f"\n{table.__doc__}\n\n| Devices | {' | '.join(columns)} |")
        print("| ---: " * (1 + len(columns)) + "|")
        for power in range(jax.device_count().bit_length()):
            mesh = Mesh(jax.devices()[: 2**power], "particles")
            print(f"| {mesh.size} | {' | '.join(table(mesh, per_device))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--per-device", type=int, default=2**15, help="particles on each")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--measure", action="store_true", help="print memory and traffic")
    modes.add_argument(
        "--cluster",
        action="store_true",
        help="join the other processes of a Slurm, Open MPI or Cloud TPU job, and skip "
        "the run on one device",
    )
    flags = parser.parse_args()
    if flags.per_device < 1:
        parser.error(f"--per-device must be at least 1, got {flags.per_device}")
    if flags.cluster:
        jax.distributed.initialize()
    if flags.measure:
        measure(flags.per_device)
    else:
        compare(flags.per_device, alone=not flags.cluster)


if __name__ == "__main__":
    main()

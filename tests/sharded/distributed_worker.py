"""One of the two processes of test_distributed.py. Arguments: the port, and its rank."""

import sys

import jax
import numpy as np

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=int(sys.argv[2]),
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
    initialization_timeout=120,
)


def main():
    # These make arrays, which must wait until the processes have been joined.
    from jax.experimental.multihost_utils import process_allgather

    import jaxresample as jr
    from tests.support import state_space as ss
    from tests.support.meshes import SPLIT, N, line, mapped

    assert (jax.process_count(), jax.device_count()) == (2, 4)
    mesh, slots = line(4, explicit=True), np.arange(N)

    def spread(values):
        sharding = jax.NamedSharding(mesh, SPLIT)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def collect(values):
        return process_allgather(values, tiled=True)

    def resample(x, log_weights, axis_name):
        ancestors = jr.sharded.stratified(ss.KEY, log_weights, axis_name=axis_name)
        return ancestors, jr.sharded.gather(x, ancestors, axis_name=axis_name)

    x, sharded = np.float32(np.sqrt(slots)), jax.jit(mapped(resample, mesh))
    # In the second case every survivor is in the other process.
    for log_weights in (np.sin(x), np.float32(np.where(slots < 500, -np.inf, x))):
        expected = np.asarray(jr.stratified(ss.KEY, log_weights))
        ancestors, copies = collect(sharded(spread(x), spread(log_weights)))
        np.testing.assert_array_equal(ancestors, expected)
        np.testing.assert_array_equal(copies, x[expected])

    def run(theta, mesh):
        options = {"summary": ss.weighted_mean, "mesh": mesh}
        result = jr.particle_filter(ss.KEY, ss.linear_model(theta), ss.Y, 120, **options)
        return result.log_likelihood, result

    with_gradient = jax.jit(jax.grad(run, has_aux=True), static_argnums=1)
    gradient, result = with_gradient(ss.THETA, mesh)
    assert not result.particles.is_fully_addressable
    ss.assert_same(collect((gradient, result)), with_gradient(ss.THETA, None), 1e-4)
    print(f"log-likelihood {float(result.log_likelihood)}")


main()
jax.distributed.shutdown()

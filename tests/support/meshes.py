"""Meshes of the simulated devices, and functions mapped over them."""

import functools
import re

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxresample as jr

SPLIT = PartitionSpec("i")

# On 1, 2, 3 and 8 devices a shard has several blocks, and a last one that is short.
N = 24 * 25


def line(devices, explicit=False):
    chosen = jax.devices()[:devices]
    return (
        jax.make_mesh((devices,), ("i",), devices=chosen) if explicit else Mesh(chosen, "i")
    )


def split(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, SPLIT))


def mapped(function, mesh, in_specs=SPLIT, **options):
    """A function of `jaxresample.sharded`, on whole arrays."""
    function = functools.partial(function, axis_name="i")
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=SPLIT, **options)


@functools.cache
def draw(name, devices):
    specs = PartitionSpec(), SPLIT
    return jax.jit(mapped(getattr(jr.sharded, name), line(devices), specs))


@functools.cache
def gather(devices):
    return jax.jit(mapped(jr.sharded.gather, line(devices)))


def shapes_in(compiled):
    """The shapes of all the arrays in one device's program."""
    found = re.findall(r"\b(?:pred|[a-z]+\d+)\[([\d,]+)\]", compiled.as_text())
    return {tuple(map(int, shape.split(","))) for shape in found}


def largest_array(compiled):
    return max(map(np.prod, shapes_in(compiled)))

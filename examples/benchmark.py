"""Races jaxresample against other Python resamplers, and prints Markdown tables.

Each contender goes from log-weights to ancestors, normalisation included, on the
paper's float32 weights with y = 1. JAX code runs in a scan whose steps depend on each
other, and is compiled before it is timed. Contenders take turns; medians are reported.

    python examples/benchmark.py                  # targets, filter and correctness
    python examples/benchmark.py --sections all   # on a GPU, this times the GPU
    python examples/benchmark.py --sections targets --rows systematic --sizes 1e5
"""

import argparse
import os
import platform
from pathlib import Path

import jax
from benchmarking import (
    blocks,
    cliffs,
    cores,
    correctness,
    leaves,
    posterior,
    quasi,
    races,
    report,
    resamplers,
    resources,
    scores,
    smoothing,
    timing,
    waiting,
)
from benchmarking.gpu import counts

SECTIONS = {
    "targets": races.targets,
    "filter": races.whole_filter,
    "extras": races.extras,
    "smoothing": smoothing.smoothing,
    "scores": scores.scores,
    "blocks": blocks.blocks,
    "posterior": posterior.posterior,
    "quasi": quasi.quasi,
    "small": races.small,
    "weighted": races.weighted,
    "compile": waiting.compile_times,
    "leaves": leaves.leaves,
    "calls": waiting.calls,
    "odd": cliffs.odd,
    "weights": cliffs.weights,
    "vmap": cliffs.vmap,
    "cores": cores.cores,
    "scaling": resources.scaling,
    "memory": resources.memory,
    "correctness": correctness.correctness,
    "gpu": counts.gpu,
}


def count(text: str) -> int:
    """A positive whole number, written as 100000 or 1e5."""
    value = float(text)
    if value < 1 or not value.is_integer():
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text}")
    return int(value)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def add_names(flag: str, names: list[str], nargs: str, default: object) -> None:
        text = f"only these, of: {', '.join(names)}"
        parser.add_argument(
            flag, nargs=nargs, choices=names, default=default, metavar="NAME", help=text
        )

    add = parser.add_argument
    add_names("--sections", [*SECTIONS, "all"], "+", ["targets", "filter", "correctness"])
    add_names("--rows", [*counts.SCHEMES, "filter"], "+", None)
    add_names("--peers", list(resamplers.PEERS), "*", list(resamplers.PEERS))
    add(
        "--sizes", nargs="+", type=count, metavar="N", help="in place of each section's own"
    )
    add(
        "--rounds",
        type=count,
        default=15,
        help="timings of each; slow contenders get fewer",
    )
    add(
        "--huge",
        nargs="?",
        type=count,
        const=10**8,
        metavar="N",
        help="end the scaling section with one call at this size (1e8: several GB)",
    )
    add("--plot", type=Path, default="benchmark.png", help="where to save the plot")
    arguments = parser.parse_args()
    if "all" in arguments.sections:
        arguments.sections = list(SECTIONS)
    if not arguments.plot.parent.is_dir():
        parser.error(f"--plot: there is no folder {arguments.plot.parent}")
    if arguments.huge and "scaling" not in arguments.sections:
        parser.error("--huge is part of the scaling section; add that to --sections")
    return arguments


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if "model name" in line)
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} logical cores, "
        f"{platform.system()}. Python {platform.python_version()}, and JAX "
        f"{jax.__version__} on {jax.devices()[0].device_kind}."
    )


def main() -> None:
    arguments = parse_arguments()
    timing.configure()
    print(f"# Benchmark\n\n{describe_machine()}\n")
    peers = resamplers.installed(arguments.peers)
    print(
        f"Contenders: {', '.join(map(resamplers.with_version, [resamplers.US, *peers]))}.\n"
    )
    if "particles" in peers and jax.default_backend() != "cpu":
        print("particles runs on the CPU, on weights that are already there.\n")
    sizes = arguments.sizes and sorted(set(arguments.sizes))
    options = report.Options(peers, arguments.rounds, arguments.rows, sizes, arguments.huge)
    results = {}
    for name in arguments.sections:
        print(f"## {name.capitalize()}\n\n{SECTIONS[name].__doc__}\n", flush=True)
        results |= SECTIONS[name](options) or {}
    if results:
        report.plot(results, arguments.plot)
        print(f"The plot is in {arguments.plot}.")


if __name__ == "__main__":
    main()

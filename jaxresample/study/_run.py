"""Running the cells that a results file still lacks."""

import json
import os
import platform
import re
from itertools import groupby
from pathlib import Path

import jax
from tqdm import tqdm

import jaxresample
from jaxresample.study import _results as results
from jaxresample.study._measure import measure, time_in_turns
from jaxresample.study._plan import Cell


def run(path: Path, preset: str, cells: list[Cell]) -> None:
    """Measures and saves each cell that is not in the file yet."""
    setup: dict[str, results.Value] = {
        "device": describe_device(),
        "jax_version": jax.__version__,
        "jaxresample_version": jaxresample.__version__,
        "preset": preset,
    }
    saved = results.read(path)
    if saved and (
        clash := results.differences(saved[0], setup | {"draws": cells[0].draws})
    ):
        raise results.StudyError(
            f"This run does not match the one saved in {path}: {clash}. Choose another "
            "--out, or use --redraw to draw the saved results."
        )
    done = {row.cell for row in saved}
    to_do = [cell for cell in cells if cell[:3] not in done]
    print(f"{len(to_do)} of {len(cells)} cells to run on {setup['device']}.", flush=True)
    if not to_do:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}"
    with tqdm(total=sum(round(cell.effort) for cell in to_do), bar_format=layout) as bar:
        for _, of_one_size in groupby(to_do, lambda cell: cell.num_particles):
            _run_size(path, setup, list(of_one_size), bar)


def _run_size(
    path: Path, setup: dict[str, results.Value], cells: list[Cell], bar: tqdm
) -> None:
    """Times the cells of one N together, and then measures and saves them one by one.

    Their times wait in a file, so that an interruption does not split the comparison.
    """
    size = cells[0].num_particles

    def announce(activity: str) -> None:
        bar.set_description_str(f"N={size} {activity}")

    waiting = path.with_name(f"times_{size}.json")
    timed = [cell for cell in cells if not cell.left_out]
    times = _unfinished_times(waiting, results.read(path))
    if not all(_label(cell) in times for cell in timed):
        times = {
            _label(cell): time for cell, time in time_in_turns(timed, announce).items()
        }
        waiting.write_text(json.dumps(times), encoding="utf-8")
    for cell in cells:
        announce(f"y={cell.y:g} {cell.scheme}")
        seconds = {} if cell.left_out else {"seconds": times[_label(cell)]}
        columns = setup | cell._asdict() | seconds | measure(cell)
        results.append(path, results.Row.from_columns(columns))
        bar.update(round(cell.effort))
    if times.keys() <= {_label(row) for row in results.read(path)}:
        waiting.unlink(missing_ok=True)


def _unfinished_times(waiting: Path, saved: list[results.Row]) -> dict[str, float]:
    """The times in the file, if it is whole and a saved row shows it to be this run's."""
    try:
        times = dict(json.loads(waiting.read_bytes()))
    except (FileNotFoundError, TypeError, ValueError):
        return {}
    return times if any(times.get(_label(row)) == row.seconds for row in saved) else {}


def _label(cell: Cell | results.Row) -> str:
    return f"{cell.scheme} N={cell.num_particles} y={cell.y}"


def describe_device() -> str:
    """The default device, closely enough to tell one machine's timings from another's."""
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{device.platform}: {device.device_kind}"
    # JAX calls every processor "cpu".
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    name = model[1].strip() if model else platform.processor() or platform.machine()
    affinity = getattr(os, "sched_getaffinity", None)
    return f"cpu: {name} ({len(affinity(0)) if affinity else os.cpu_count()} threads)"

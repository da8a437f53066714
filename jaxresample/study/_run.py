"""Running the cells that a results file still lacks."""

import os
import platform
import re
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

import jaxresample
from jaxresample.study import _results as results
from jaxresample.study._measure import measure
from jaxresample.study._plan import Cell


def run(path: Path, preset: str, cells: list[Cell]) -> None:
    """Measures and saves each cell that is not in the file yet."""
    setup: dict[str, Any] = {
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
        for cell in to_do:
            bar.set_description_str(f"N={cell.num_particles} y={cell.y:g} {cell.scheme}")
            results.append(path, results.Row(**setup, **cell._asdict(), **measure(cell)))
            bar.update(round(cell.effort))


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

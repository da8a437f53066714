"""The presets, and the cells that a run consists of."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxresample.study._methods import METHODS, SHORTENED_Y

OVER_BUDGET = "over the preset's work budget for chains"
CPU_ONLY = "a serial algorithm, run on CPUs only"


class Preset(NamedTuple):
    """A grid, and how much work each of its cells gets."""

    sizes: Sequence[int]  # log2 N
    ys: Sequence[float]
    draws: int  # K, the same in every cell so that all share one floor of 1 / K
    weight_sets: int
    # Large cells get fewer weight sets, to stay within this many particles in all.
    particles: float = math.inf
    # The most proposals that the chains of one cell may make.
    budget: float = math.inf
    # From this log2 N on, only every other y is run.
    coarse_from: float = math.inf


PRESETS = {
    "smoke": Preset((10,), (0, 2, 4), 16, 2),
    "quick": Preset((4, 8, 12, 16, 20), (0, 2, 4), 16, 8, 2**17, 2**28),
    "standard": Preset((4, 8, 12, 16, 18, 20, 22), range(5), 64, 8, 2**17, 2**31, 20),
    "paper": Preset(range(4, 23), [half / 2 for half in range(9)], 256, 16),
}


class Cell(NamedTuple):
    """One method at one N and y. If it is not to be run, `left_out` says why."""

    scheme: str
    num_particles: int
    y: float
    weight_sets: int
    draws: int
    left_out: str = ""

    @property
    def effort(self) -> float:
        """A rough cost in proposals, which paces the progress bar."""
        per_particle = 10 + METHODS[self.scheme].proposals(self.y)
        overhead = 0 if self.left_out else 5e7
        return overhead + self.weight_sets * self.draws * self.num_particles * per_particle


def plan(preset: Preset, schemes: Iterable[str], platform: str) -> list[Cell]:
    """The cells of a preset, smallest first."""
    ys, names = sorted(set(preset.ys)), dict.fromkeys(schemes)
    return [
        _cell(preset, name, 2**size, float(y), platform)
        for size in sorted(set(preset.sizes))
        for y in (ys if size < preset.coarse_from else ys[::2])
        for name in names
        if METHODS[name].kind != "shortened" or y == SHORTENED_Y
    ]


def _cell(preset: Preset, name: str, num_particles: int, y: float, platform: str) -> Cell:
    method = METHODS[name]
    if method.cpu_only and platform != "cpu":
        return Cell(name, num_particles, y, 0, preset.draws, CPU_ONLY)
    fewest = 3 if method.one_offset else 1
    sets = min(preset.weight_sets, max(fewest, preset.particles / num_particles))
    if work := method.proposals(y) * num_particles * preset.draws:
        sets = min(sets, preset.budget / work)
    reason = "" if sets >= 1 else OVER_BUDGET
    return Cell(name, num_particles, y, int(sets), preset.draws, reason)

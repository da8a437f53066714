"""The section that counts each library's impossible draws."""

import jax
import numpy as np

from benchmarking.report import Options, table
from benchmarking.resamplers import OURS, contenders, with_version
from benchmarking.timing import Resampler, paper_log_weights

CALLS = 3
# The schemes whose counts must be the floor or the ceiling of their expectation.
ROUNDING = ("systematic", "ssp")


def correctness(options: Options) -> None:
    """Draws that the scheme's definition forbids."""
    sizes = options.sizes or [2**16, 2**20, 2**22]
    dead_lines, count_lines = [], []
    for row in options.choose(OURS if options.rows else [*ROUNDING, "multinomial"]):
        # A library's first entry is the way that it documents.
        first = {}
        for resampler in contenders(row, options.peers):
            first.setdefault(resampler.library, resampler)
        for library, resampler in first.items():
            dead, outside = zip(*(_mean_faults(resampler, n) for n in sizes), strict=True)
            dead_lines.append([row, with_version(library), *dead])
            if row in ROUNDING:
                count_lines.append([row, with_version(library), *outside])
    header = ["Row", "Library", *(f"N = {size:,}" for size in sizes)]
    print(
        f"Half the weights are zero, and each figure is a mean over {CALLS} calls. The "
        "right figure is 0. `particles` works in float64, and the others in float32.\n"
    )
    table("Particles of weight zero chosen per call.", header, dead_lines)
    table("Counts outside floor and ceiling per call.", header, count_lines)


def faults(ancestors: np.ndarray, log_weights: np.ndarray) -> tuple[int, int]:
    """Draws of a zero weight, and counts that are not a rounding of their expectation."""
    weights = np.exp(log_weights.astype(np.float64) - log_weights.max())
    expected = len(ancestors) * weights / weights.sum()
    counts = np.bincount(ancestors, minlength=len(weights))
    outside = (counts < np.floor(expected)) | (counts > np.ceil(expected))
    return int(counts[weights == 0].sum()), int(outside.sum())


def _mean_faults(resampler: Resampler, size: int) -> np.ndarray:
    log_weights = paper_log_weights(size)
    log_weights[np.random.default_rng(1).permutation(size)[: size // 2]] = -np.inf
    if resampler.host_dtype is None:
        draw = jax.jit(resampler.draw)
        draws = (draw(jax.random.key(call), log_weights) for call in range(CALLS))
    else:
        values = log_weights.astype(resampler.host_dtype)
        draws = (resampler.draw(values) for _ in range(CALLS))
    return np.mean([faults(np.asarray(one), log_weights) for one in draws], axis=0)

"""Looking things up in the results, and telling an effect from noise."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from jaxresample.study._methods import METHODS
from jaxresample.study._results import Row

# A bias share this little above the floor is no finding: half the paper's own floor.
NEGLIGIBLE = 1 / 512
# Where noise could hide a share larger than this, seeing no bias refutes nothing.
RESOLUTION = 1 / 128
# Noise alone passes `noise_limit` with a probability of about exp(-SURPRISE) at most.
SURPRISE = 9
# Times within this factor of each other are a tie.
TIE = 1.1


class Finding(NamedTuple):
    """A claim, what was measured, and whether it holds: None if that is not known."""

    claim: str
    measured: str
    holds: bool | None


class Evidence:
    """The measured rows of a run."""

    def __init__(self, rows: Iterable[Row]) -> None:
        measured = (row for row in rows if not row.left_out and row.scheme in METHODS)
        self.cells = {row.cell: row for row in sorted(measured, key=lambda row: row.cell)}
        self.sizes = sorted({size for _, size, _ in self.cells})
        self.ys = sorted({y for _, _, y in self.cells})

    def rows(
        self, scheme: str, size: int | None = None, y: float | None = None
    ) -> list[Row]:
        """A scheme's rows, in order of N and then y."""
        return [
            row
            for row in self.cells.values()
            if row.scheme == scheme
            and size in (None, row.num_particles)
            and y in (None, row.y)
        ]

    def present(self, schemes: Iterable[str]) -> list[str]:
        """Those of the schemes that were measured at all."""
        return [scheme for scheme in schemes if self.rows(scheme)]

    def shared(self, schemes: Sequence[str]) -> list[tuple[int, float]]:
        """The (N, y) at which all of the schemes were measured, in order."""
        return [
            (size, y)
            for size in self.sizes
            for y in self.ys
            if all((scheme, size, y) in self.cells for scheme in schemes)
        ]

    def ranking(self, schemes: Iterable[str], size: int, y: float) -> list[Row]:
        """The rows of the schemes measured at this N and y, fastest first."""
        rows = (self.cells.get((scheme, size, y)) for scheme in schemes)
        return sorted(filter(None, rows), key=lambda row: row.seconds)

    def sizes_above_floor(self, scheme: str) -> list[int]:
        """The N at which a scheme's bias, pooled over y, is above the floor."""
        pooled = {size: self.rows(scheme, size) for size in self.sizes}
        return [size for size, rows in pooled.items() if rows and above_floor(rows)]


def floor_multiple(rows: Sequence[Row]) -> float:
    """The mean bias share over the floor of 1 / K. It is near 1 for an unbiased scheme."""
    return fmean(row.bias_share * row.draws for row in rows)


def noise_limit(rows: Sequence[Row]) -> float:
    """The largest `floor_multiple` that chance explains.

    Without bias, one weight set's multiple is about a chi-squared variable over its
    degrees of freedom. Those grow with the ESS, unless one offset decides the whole
    draw: then it is Watson's statistic of K uniforms, which has the variance of five.
    The limit is the usual exponential tail bound for a mean of such variables.
    """

    def freedom(row: Row) -> float:
        most = 5 if METHODS[row.scheme].one_offset else math.inf
        return row.weight_sets * min(most, max(1, row.ess / 4))

    shares = [1 / (freedom(row) * len(rows)) for row in rows]
    return 1 + 2 * math.sqrt(SURPRISE * fmean(shares)) + 2 * SURPRISE * max(shares)


def above_floor(rows: Sequence[Row]) -> bool:
    """Whether the bias is both beyond chance and large enough to matter."""
    return not floor_multiple(rows) <= noise_limit(rows) + NEGLIGIBLE * rows[0].draws


def too_noisy(rows: Sequence[Row]) -> bool:
    """Whether no bias shows, but chance could be hiding one that matters."""
    return not above_floor(rows) and noise_limit(rows) > 1 + RESOLUTION * rows[0].draws


def fits_theory(row: Row) -> bool:
    """Whether the MSE is within 1% and five standard errors of its exact value."""
    return abs(row.mse - row.mse_theory) <= 0.01 * row.mse_theory + 5 * row.mse_error


def untested(claim: str, needs: str) -> Finding:
    """The finding for a claim that these results cannot decide."""
    return Finding(claim, f"Needs {needs}.", None)


def power(size: int) -> str:
    """N as a power of two."""
    return f"2^{size.bit_length() - 1}"

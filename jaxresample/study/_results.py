"""Reading and writing results.csv.

This is a stored format: every later release must open what this one writes. A change
to the columns or their meaning takes a new version, and keeps a reader for the old.
"""

import csv
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 1


class StudyError(Exception):
    """A problem that the user can put right, told without a traceback."""


class Row(NamedTuple):
    """One cell. NaN and None stand for a column that is empty in the file."""

    device: str
    jax_version: str
    jaxresample_version: str
    preset: str
    scheme: str
    num_particles: int
    y: float
    weight_sets: int
    draws: int
    num_steps: int | None = None
    ess: float = math.nan
    bias_share: float = math.nan
    mse: float = math.nan
    mse_error: float = math.nan
    mse_theory: float = math.nan
    seconds: float = math.nan
    left_out: str = ""

    @property
    def cell(self) -> tuple[str, int, float]:
        return self.scheme, self.num_particles, self.y

    @property
    def settings(self) -> dict[str, Any]:
        """What all the rows of one file have in common."""
        names = "device", "jax_version", "jaxresample_version", "preset", "draws"
        return {name: getattr(self, name) for name in names}


COLUMNS = ["format_version", *Row._fields]


def read(path: Path) -> list[Row]:
    """The saved rows, less a half-written last line. The file is not changed."""
    content = path.read_bytes() if path.exists() else b""
    if _line(COLUMNS).startswith(content):
        return []
    lines = [line.decode("utf-8-sig", "replace") for line in _whole(content).splitlines()]
    try:
        header, *records = list(csv.reader(lines)) or [[]]
    except csv.Error:
        header, records = [], []
    if header[:1] == COLUMNS[:1] and records:
        _require_known_version(path, records[0])
    if header != COLUMNS:
        raise StudyError(
            f"{path} does not have the columns of this study's results. Move it away, "
            "or choose another --out."
        )
    rows: dict[tuple[str, int, float], Row] = {}
    for number, record in enumerate(records, start=2):
        if not record:
            continue
        _require_known_version(path, record)
        try:
            row = _parse(record)
        except ValueError as error:
            raise StudyError(
                f"Line {number} of {path} is damaged ({error}). Delete that line, and "
                "the next run measures its cell again."
            ) from None
        if rows and (clash := differences(next(iter(rows.values())), row.settings)):
            raise StudyError(
                f"Line {number} of {path} is from another run than the lines above it: "
                f"{clash}. Keep each run in a directory of its own."
            )
        rows.setdefault(row.cell, row)
    return list(rows.values())


def append(path: Path, row: Row) -> None:
    """Saves a row to disk at once, in place of a half-written last line if any."""
    with path.open("a+b") as file:
        file.seek(0)
        kept = len(_whole(file.read()))
        file.truncate(kept)
        file.write((b"" if kept else _line(COLUMNS)) + _line([FORMAT_VERSION, *row]))
        file.flush()
        os.fsync(file.fileno())


def differences(saved: Row, settings: dict[str, Any]) -> str:
    """In words, where a saved row's columns differ from these; empty if nowhere."""
    return "; ".join(
        f"{name} is {value!r}, against {getattr(saved, name)!r}"
        for name, value in settings.items()
        if value != getattr(saved, name)
    )


def _whole(content: bytes) -> bytes:
    return content[: content.rfind(b"\n") + 1]


def _line(values: Iterable[Any]) -> bytes:
    text = io.StringIO()
    fields = ["" if isinstance(v, float) and math.isnan(v) else v for v in values]
    csv.writer(text, lineterminator="\n").writerow(fields)
    return text.getvalue().encode()


def _require_known_version(path: Path, record: list[str]) -> None:
    if record and record[0].isdecimal() and int(record[0]) > FORMAT_VERSION:
        raise StudyError(
            f"{path} has format version {record[0]}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade jaxresample to open it."
        )


def _parse(record: list[str]) -> Row:
    if len(record) != len(COLUMNS):
        raise ValueError(f"expected {len(COLUMNS)} fields, got {len(record)}")
    if record[0] != str(FORMAT_VERSION):
        raise ValueError(f"expected format version {FORMAT_VERSION}, got {record[0]!r}")
    values: dict[str, Any] = {}
    for (name, kind), text in zip(Row.__annotations__.items(), record[1:], strict=True):
        if text or name not in Row._field_defaults:
            values[name] = (kind if kind in (str, float) else int)(text)
    row = Row(**values)
    if not row.left_out and not (
        min(row.num_particles, row.weight_sets, row.draws, 1) == 1 and row.seconds > 0
    ):
        raise ValueError("expected positive num_particles, weight_sets, draws and seconds")
    return row

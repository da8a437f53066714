"""Reading and writing results.csv.

This is a stored format: every later release must open what this one writes. A change
to the columns or their meaning takes a new version, and keeps a reader for the old.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

from jaxresample.study import _sheet
from jaxresample.study._methods import METHODS
from jaxresample.study._plan import CPU_ONLY, OVER_BUDGET
from jaxresample.study._sheet import Record, Sheet

FORMAT_VERSION = 1

# One field of a row.
Value: TypeAlias = str | int | float | None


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

    @classmethod
    def from_columns(cls, columns: Mapping[str, Value]) -> "Row":
        """The row with these columns. Any that may be empty can be left out."""
        values = cls._field_defaults | dict(columns)
        return cls._make(values[name] for name in cls._fields)

    @property
    def cell(self) -> tuple[str, int, float]:
        return self.scheme, self.num_particles, self.y

    @property
    def settings(self) -> dict[str, Value]:
        """What all the rows of one file have in common."""
        names = "device", "jax_version", "jaxresample_version", "preset", "draws"
        return {name: getattr(self, name) for name in names}


COLUMNS = ["format_version", *Row._fields]
_HEADER = (",".join(COLUMNS) + "\n").encode()
_KINDS = {"format_version": int, **Row.__annotations__}
_ERRORS = "ess", "bias_share", "mse", "mse_error"
_EMPTY = "", "na", "n/a", "#n/a", "nan"  # as R, pandas and spreadsheets may write it


class Saved(NamedTuple):
    """What a file holds."""

    rows: list[Row]
    notes: list[str]  # for the user, on each line that the report will not use
    sheet: Sheet
    decimal_mark: str
    whole_lines: int  # all but a last one that is cut short


def read(path: Path) -> list[Row]:
    """The saved rows, less a half-written last line. The file is not changed."""
    return load(path).rows


def load(path: Path) -> Saved:
    """Reads the file in any form that leaves no doubt, or says what is wrong with it."""
    sheet = _open(path)
    names, whole_lines = sheet.header.fields, len(sheet.lines)
    mark = _sheet.decimal_mark(
        text
        for record in sheet.records
        for name, text in zip(names, record.fields, strict=False)
        if _KINDS.get(name) is float
    )
    rows: dict[tuple[str, int, float], Row] = {}
    notes = []
    for record in sheet.records:
        where = f"Line {record.line} of {path}"
        if _is_title(sheet, record):
            continue
        if _is_cut_short(sheet, record):
            notes.append(f"{where} is cut short. A run measures its cell again.")
            whole_lines -= 1
            continue
        try:
            row = _parse(names, record.fields, mark)
        except ValueError as error:
            raise StudyError(
                f"{where} is damaged ({error}). Correct or delete that line; the next "
                "run measures any missing cell again."
            ) from None
        if rows and (clash := differences(next(iter(rows.values())), row.settings)):
            raise StudyError(
                f"{where} is from another run than the lines above it: {clash}. Keep "
                "each run in a directory of its own."
            )
        if row.cell in rows:
            notes.append(f"{where} repeats a cell. The report uses the earlier line.")
        elif row.scheme not in METHODS:
            notes.append(f"{where} has the unknown scheme {row.scheme!r}, and is not used.")
        rows.setdefault(row.cell, row)
    if sheet.broken_off and whole_lines == len(sheet.lines):
        raise StudyError(
            f"{path} ends inside a quoted field or a {sheet.encoding.upper()} character. "
            "Correct its last line, and save it as CSV in UTF-8."
        )
    return Saved(list(rows.values()), notes, sheet, mark, whole_lines)


def append(path: Path, row: Row) -> None:
    """Saves a row at once, in the file's own form and in place of a line cut short."""
    saved = load(path)
    names = saved.sheet.header.fields
    values = dict(zip(COLUMNS, [FORMAT_VERSION, *row], strict=True))
    fields = (_spell(values.get(name), saved.decimal_mark) for name in names)
    start, line = saved.sheet.encode(fields, saved.whole_lines)
    with path.open("a+b") as file:
        file.seek(0)
        if _HEADER.startswith(file.read(len(_HEADER) + 1)):
            start, line = 0, _HEADER + line
        file.truncate(start)
        file.write(line)
        file.flush()
        os.fsync(file.fileno())


def differences(saved: Row, settings: dict[str, Value]) -> str:
    """In words, where a saved row's columns differ from these; empty if nowhere."""
    return "; ".join(
        f"{name} is {value!r}, against {getattr(saved, name)!r}"
        for name, value in settings.items()
        if _sheet.tidy(str(value)) != _sheet.tidy(str(getattr(saved, name)))
    )


def _open(path: Path) -> Sheet:
    """The file's table, if it has our columns in a version that we know."""
    content = path.read_bytes() if path.exists() else b""
    try:
        sheet = _sheet.parse(_HEADER if _HEADER.startswith(content) else content, COLUMNS)
    except ValueError as error:
        raise StudyError(f"{path} {error}.") from None
    names = sheet.header.fields
    for record in sheet.records:
        version = dict(zip(names, record.fields, strict=False)).get("format_version", "")
        # A row of totals also has a larger number there, but it names no scheme.
        newer = version.isdecimal() and int(version) > FORMAT_VERSION
        if (
            newer
            and not _is_title(sheet, record)
            and not _lacks_scheme(names, record.fields)
        ):
            raise StudyError(
                f"{path} has format version {version}, and this release reads up to "
                f"version {FORMAT_VERSION}. Upgrade jaxresample to open it."
            )
    if missing := [name for name in COLUMNS if name not in names]:
        raise StudyError(
            f"{path} does not have the columns of this study's results: "
            + (f"its header lacks {', '.join(missing)}" if names else "no line names them")
            + ". Restore the header, move the file away, or choose another --out."
        )
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise StudyError(f"{path} has two columns named {twice[0]}. Rename the added one.")
    return sheet


def _lacks_scheme(names: list[str], fields: list[str]) -> bool:
    return "scheme" in names and not dict(zip(names, fields, strict=False)).get("scheme")


def _is_title(sheet: Sheet, record: Record) -> bool:
    """Sorting can put rows above the header too. Unlike a title, they hold numbers."""
    numbers = sum(field[:1].isdigit() for field in record.fields)
    return record.line < sheet.header.line and numbers < 5


def _is_cut_short(sheet: Sheet, record: Record) -> bool:
    """Whether this is the start of a row that an interrupted run was writing."""
    names, fields = sheet.header.fields, record.fields
    unended = record.line == len(sheet.lines) and not sheet.lines[-1].endswith(("\r", "\n"))
    if not unended or names[: len(COLUMNS)] != COLUMNS or fields[0] != str(FORMAT_VERSION):
        return False
    if len(fields) < len(COLUMNS):
        # Some spreadsheets leave off the empty last field of every row.
        alike = sum(len(other.fields) == len(COLUMNS) - 1 for other in sheet.records)
        return len(fields) < len(COLUMNS) - 1 or alike == 1
    seconds, reason = fields[len(COLUMNS) - 2 : len(COLUMNS)]
    if not reason:
        return not seconds and fields[COLUMNS.index("weight_sets")] == "0"
    cut = sheet.broken_off
    return any(
        whole.startswith(reason) and (cut or whole != reason)
        for whole in (CPU_ONLY, OVER_BUDGET)
    )


def _spell(value: Value, mark: str) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value).replace(".", mark)
    return "" if value is None else str(value)


def _parse(names: list[str], fields: list[str], mark: str) -> Row:
    if _lacks_scheme(names, fields):
        raise ValueError("it names no scheme, as a row of totals, units or notes would not")
    miscount = ValueError(f"expected {len(names)} fields, got {len(fields)}")
    if any(fields[len(names) :]):
        raise miscount
    texts = dict.fromkeys(names, "") | dict(zip(names, fields, strict=False))
    try:
        values = {
            name: _value(name, texts[name], mark)
            for name in COLUMNS
            if texts[name].lower() not in _EMPTY or name not in Row._field_defaults
        }
        if (version := values.pop("format_version")) != FORMAT_VERSION:
            raise ValueError(f"expected format version {FORMAT_VERSION}, got {version}")
        return _plausible(Row.from_columns(values))
    except ValueError as error:
        if len(fields) < len(names):
            raise ValueError(f"{miscount}, and {error}") from None
        raise


def _value(name: str, text: str, mark: str) -> Value:
    if _KINDS[name] is str:
        return _sheet.keyword(text) if name in ("preset", "scheme") else text
    try:
        value = _sheet.number(text, mark)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {text!r}") from None
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {text!r}")
    if _KINDS[name] is not float and not value.is_integer():
        raise ValueError(f"{name} must be a whole number, got {text!r}")
    return value if _KINDS[name] is float else int(value)


def _plausible(row: Row) -> Row:
    """Refuses what a spreadsheet's rounding or another decimal mark makes of a row."""
    if not row.left_out and not (
        min(row.num_particles, row.weight_sets, row.draws, 1) == 1 and row.seconds > 0
    ):
        raise ValueError("expected positive num_particles, weight_sets, draws and seconds")
    if row.num_particles.bit_count() != 1:
        raise ValueError(f"num_particles must be a power of 2, got {row.num_particles}")
    for name, most in {"y": 4, "ess": row.num_particles, "bias_share": 1}.items():
        if getattr(row, name) > 1.001 * most:
            raise ValueError(f"{name} can be at most {most}, got {getattr(row, name):g}")
    if not row.left_out and row.scheme in METHODS and METHODS[row.scheme].kind != "context":
        needed = _ERRORS + ("mse_theory",) * bool(METHODS[row.scheme].theory)
        if empty := [name for name in needed if math.isnan(getattr(row, name))]:
            raise ValueError(f"{empty[0]} is empty")
    return row

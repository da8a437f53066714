"""A CSV file in whatever form a spreadsheet or an editor has left it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_ENCODINGS = "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"
_SEPARATORS = ",;\t|"
_TYPOGRAPHY = str.maketrans("\xa0\u2018\u2019\u2013", " ''-")


class Record(NamedTuple):
    """The trimmed fields of a record, and the number of its first line."""

    line: int
    fields: list[str]


class Sheet(NamedTuple):
    """A file's records, and what it takes to add one in the same form."""

    lines: list[str]
    encoding: str
    separator: str
    header: Record  # with names as `keyword` gives them
    records: list[Record]  # all that are not blank, on either side of the header
    broken_off: bool  # the file ends inside a character or a quoted field

    def encode(self, fields: Iterable[str], after: int) -> tuple[int, bytes]:
        """Where to write, and what, to put a record after this many of the lines."""
        kept, text = "".join(self.lines[:after]), io.StringIO()
        found = re.search(r"\r\n?|\n", kept)
        ending = found[0] if found else "\n"
        if not kept.endswith(("\r", "\n")):
            text.write(ending)
        csv.writer(text, delimiter=self.separator, lineterminator=ending).writerow(fields)
        return len(kept.encode(self.encoding)), text.getvalue().encode(self.encoding)


def parse(content: bytes, columns: Collection[str]) -> Sheet:
    """Reads a table whose header is the line that names most of ``columns``."""
    text, encoding, broken_off = _decode(content)
    lines = list(io.StringIO(text, newline=""))
    plain = [line.lstrip("\ufeff") for line in lines]
    separator, header = _find_header(plain, set(columns))
    reader = csv.reader(plain, delimiter=separator, skipinitialspace=True, strict=True)
    records, line = [], 1
    try:
        for fields in reader:
            records.append(Record(line, [tidy(field) for field in fields]))
            line = reader.line_num + 1
    except csv.Error as error:
        if line < len(lines) or text.endswith(("\r", "\n")) or "end of" not in str(error):
            raise ValueError(
                f"has a quotation mark that is not paired, from line {line} ({error}). "
                "Correct that line"
            ) from None
        records.append(Record(line, next(csv.reader(plain[-1:], delimiter=separator))))
        broken_off = True
    # A name may go on over the next line.
    whole = next((one.fields for one in records if one.line == header.line), header.fields)
    header = header._replace(fields=list(map(keyword, whole)))
    records = [
        record
        for record in records
        if any(record.fields)
        and not record.fields[0].startswith("```")
        and list(map(keyword, record.fields)) != header.fields
    ]
    return Sheet(lines, encoding, separator, header, records, broken_off)


def tidy(text: str) -> str:
    """The text without padding, and with typographic marks changed back."""
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).strip()


def keyword(text: str) -> str:
    """A name whose case, width and spacing no longer matter."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", text).strip().lower())


def decimal_mark(numbers: Iterable[str]) -> str:
    """A comma if any of the numbers can only be read with a decimal comma."""
    proof = (_reads_as(text, ",") and not _reads_as(text, ".") for text in numbers)
    return "," if any(proof) else "."


def number(text: str, mark: str) -> float:
    """A number with this decimal mark, whose thousands may be set apart."""
    plain = _reads_as(text, mark) or ("," not in text and _reads_as(text, "."))
    if not plain:
        raise ValueError("not a number")
    return float(plain)


def _reads_as(text: str, mark: str) -> str | None:
    """The number in Python's spelling, if it is one with this decimal mark."""
    gap = "[ ',]" if mark == "." else "[ '.]"
    found = re.fullmatch(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|\d*))(?:[{mark}](\d*))?([eE][+-]?\d+)?",
        unicodedata.normalize("NFKC", text),
    )
    if not found or not re.search(r"\d", found[1] + (found[2] or "")):
        return None
    return f"{re.sub(gap, '', found[1])}.{found[2] or 0}{found[3] or ''}"


def _decode(content: bytes) -> tuple[str, str, bool]:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("is a spreadsheet's workbook, not text. Save it as CSV in UTF-8")
    marked = (name for name in _ENCODINGS if content.startswith("\ufeff".encode(name)))
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0), "utf-8")
    encoding = next(marked, unmarked)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        return decoder.decode(content), encoding, bool(decoder.getstate()[0])
    except UnicodeDecodeError as error:
        if "scheme" not in content.decode(encoding, "replace").lower():
            return "", encoding, False  # not a table of ours in any encoding
        # Nothing in a file says which code page it is in, and a guess would garble it.
        line = len((content[: error.start].decode(encoding) + ".").splitlines())
        raise ValueError(
            f"is not in the {encoding.upper()} encoding: line {line} has the byte "
            f"{content[error.start]:#x}, probably from a Windows code page. Save it as "
            "CSV in UTF-8"
        ) from None


def _find_header(lines: list[str], columns: set[str]) -> tuple[str, Record]:
    best, most = (",", Record(0, [])), 0
    for at, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
            try:
                names = [keyword(field) for field in next(reader)]
            except csv.Error:
                continue
            if (named := len(columns.intersection(names))) > most:
                best, most = (separator, Record(at, names)), named
        if most == len(columns):
            break
    return best

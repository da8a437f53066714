"""results.csv as other programs save it: the same study, which a run can go on with."""

import csv
import io
import re
from pathlib import Path

import pytest

from jaxresample.study._results import append, read

SAMPLE = Path(__file__).parents[1] / "data" / "study_results_v1.csv"
TEXT = SAMPLE.read_text().replace("EPYC", "\xc9PYC")
HEADER, *BODY = TABLE = list(csv.reader(TEXT.splitlines()))


def written(table, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(table)
    return text.getvalue()


def respelt(spell, **dialect):
    """The table with each of its numbers spelt another way."""
    numeric = re.compile(r"\d+(\.\d+)?").fullmatch
    table = [[spell(cell) if numeric(cell) else cell for cell in row] for row in TABLE]
    return written(table, **dialect)


def grouped(cell):
    return f"{float(cell) if '.' in cell else int(cell):,}"


FORMS = {
    "no last line end": TEXT[:-1],
    "no last line end after a number": written(row[-1:] + row[:-1] for row in TABLE)[:-2],
    "CR": TEXT.replace("\n", "\r"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "UTF-16 with tabs": written(TABLE, delimiter="\t").encode("utf-16"),
    "decomposed accent": TEXT.replace("\xc9", "E\u0301", 1),
    "typography": TEXT.replace("'", "\u2019").replace(" ", "\xa0", 1),
    "semicolons": "sep=;\n" + written(TABLE, delimiter=";"),
    "all quoted": written(TABLE, quoting=csv.QUOTE_ALL),
    "padded": TEXT.replace(",", " , "),
    "header in words": written([[n.replace("_", " ").title() for n in HEADER], *BODY]),
    "capitals": TEXT.replace("smoke", "Smoke", 1).replace("sort", "SORT"),
    "columns reversed": written(row[::-1] for row in TABLE),
    "columns added": written(["note", *row, "two\nlines"] for row in TABLE),
    "empty last fields left off": TEXT.replace(",\n", "\n"),
    "blank rows": written([HEADER, [], [" "], *BODY, [""] * 18]),
    "title": "Run of 3 May,2\n\n" + TEXT,
    "header sorted to the end": written([*BODY, HEADER]),
    "header repeated": written([HEADER, *BODY[:2], HEADER, *BODY[2:]]),
    "NA": written([cell or "NA" for cell in row] for row in TABLE),
    "16.0": respelt(lambda cell: str(float(cell))),
    "exponents": respelt(lambda cell: f"{float(cell):.17E}"),
    "1,024": respelt(grouped),
    "1.024 and 0,5": respelt(
        lambda cell: grouped(cell).translate(str.maketrans(",.", ".,")), delimiter=";"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_same_rows_and_takes_more(tmp_path, form):
    clean, path = tmp_path / "clean.csv", tmp_path / "results.csv"
    clean.write_bytes(TEXT.encode())
    rows = read(clean)
    assert len(rows) == len(BODY) and rows[0].device == "cpu: AMD \xc9PYC (2 threads)"
    content = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    path.write_bytes(content)
    assert repr(read(path)) == repr(rows)

    added = [rows[0]._replace(y=1.125), rows[-1]._replace(y=3.5)]
    for row in added:
        append(path, row)
    assert path.read_bytes().startswith(content)
    assert repr(read(path)) == repr(rows + added)

"""The stored format, and the command's handling of what is already on disk."""

import math
import shutil
import sys
from pathlib import Path

import jax
import pytest

from jaxresample.study import _report, _run
from jaxresample.study.__main__ import main
from jaxresample.study._plan import CPU_ONLY, OVER_BUDGET
from jaxresample.study._results import Row, StudyError, append, read

# Written by the first release. It must open for good, so never regenerate it.
SAMPLE = Path(__file__).parents[1] / "data" / "study_results_v1.csv"
ROW = Row('cpu: "Odd", name', "1", "2", "smoke", "sort", 16, 0.5, 2, 16, seconds=1 / 3)
SKIPPED = ROW._replace(device="caf\xe9", weight_sets=0, seconds=math.nan)
SMALL = ["--preset", "smoke", "--schemes", "sort", "--sizes", "4"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.csv"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command without its figures, which are slow to draw."""
    monkeypatch.setattr(_report, "FIGURES", {})
    return lambda *args: main([*args, "--out", str(tmp_path)])


def test_version_1_sample_opens():
    rows = {row.cell: row for row in read(SAMPLE)}
    assert len(rows) == len(SAMPLE.read_text().splitlines()) - 1
    row = rows["metropolis", 1024, 4.0]
    assert (row.preset, row.weight_sets, row.draws, row.num_steps) == ("smoke", 2, 16, 354)
    assert f"{row.ess},{row.bias_share},{row.mse},{row.mse_error},,{row.seconds}," in (
        SAMPLE.read_text()
    )
    assert math.isnan(rows["sort", 1024, 4.0].mse)
    assert "budget" in rows["metropolis", 2**24, 4.0].left_out


def test_redraw_needs_only_the_saved_file(path, command):
    shutil.copy(SAMPLE, path)
    command("--redraw")
    assert "| `metropolis` | 4 | 2^24 | over" in path.with_name("report.md").read_text()
    assert path.read_bytes() == SAMPLE.read_bytes()


@pytest.mark.parametrize(
    "rows",
    [
        [ROW, ROW._replace(y=1.0)],
        [SKIPPED._replace(left_out=OVER_BUDGET)],
        [SKIPPED._replace(left_out=CPU_ONLY)],
    ],
)
def test_a_file_cut_anywhere_keeps_its_whole_rows(path, monkeypatch, rows):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    for row in rows:
        append(path, row)
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        # A row that lacks only its line end is whole.
        kept = max(whole[: length + 1].count(b"\n") - 1, 0)
        assert repr(read(path)) == repr(rows[:kept])
        for row in rows[kept:]:
            append(path, row)
        assert path.read_bytes() == (whole if rows[kept:] else whole[:length])


def test_a_spreadsheets_line_ends_and_byte_order_mark_are_read(path):
    path.write_bytes(b"\xef\xbb\xbf" + SAMPLE.read_bytes().replace(b"\n", b"\r\n"))
    assert repr(read(path)) == repr(read(SAMPLE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace(b"\n1,", b"\n2,"), "version 2.*Upgrade"),
        (lambda text: text.replace(b"\n1,", b"\n2,").replace(b"mse", b"x"), "Upgrade"),
        (lambda text: text.replace(b",1024,", b",many,", 1), "Line 2 .* damaged"),
        (lambda text: text.replace(b",1024,", b",", 1), "Line 2 .* 18 fields, got 17"),
        (lambda text: text.replace(b",1024,", b",0,", 1), "Line 2 .* positive"),
        (lambda text: text.replace(b"smoke", b"quick", 1), "Line 3 .* another run"),
        (lambda text: text.replace(b"EPYC", b"\xe9PYC"), "line 2 .* 0xe9.* code page"),
        (lambda text: text.replace(b",0.0,", b",NaN,", 1), "Line 2 .*y must be a number"),
        (lambda text: text.replace(b",16,", b",16.5,", 1), "draws must be a whole number"),
        (lambda text: text.replace(b"16777216", b"1.68E+07"), "Line 8 .* power of 2"),
        (lambda text: text.replace(b"885.3", b"8853", 1), "ess can be at most 1024"),
        (lambda text: text.replace(b"0.996745476760312", b""), "Line 3 .*mse is empty"),
        (lambda text: text.replace(b"961,", b'961,"'), "quotation mark .* line 2"),
        (lambda text: text.replace(b"961,", b"961,,3"), "18 fields, got 19"),
        (lambda text: text.replace(b",mse,", b",", 1), "header lacks mse\\."),
        (lambda text: text.replace(b"left_out", b"left_out,Y"), "two columns named y"),
        (lambda text: text + b"7,,,,,,16783360,16", "Line 9 .* names no scheme"),
        (lambda text: text + b"my note", "Line 9 .* names no scheme"),
        (lambda text: text[:-1] + b" caf\xe9", "ends inside .* UTF-8 character"),
        (lambda text: b"PK\x03\x04" + text, "workbook"),
        (lambda text: b"name,age\nAda,36\n", "does not have the columns"),
        (lambda text: b"one unfinished line", "does not have the columns"),
        (lambda text: b"\x89PNG\r\n\xff\x00\n", "does not have the columns"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, command, change, message):
    content = change(SAMPLE.read_bytes())
    path.write_bytes(content)
    with pytest.raises(StudyError, match=message):
        read(path)
    with pytest.raises(SystemExit, match=message):
        command(*SMALL)
    assert path.read_bytes() == content


def test_the_command_names_each_line_that_it_does_not_use(path, command, capsys):
    text = SAMPLE.read_text()
    first = text.splitlines(keepends=True)[1]
    path.write_text(text + first + first.replace("systematic", "sistematic") + first[:-9])
    command("--redraw")
    repeated, unknown, cut = capsys.readouterr().err.splitlines()
    assert "Line 9 " in repeated and "repeats a cell" in repeated
    assert "Line 10 " in unknown and "'sistematic'" in unknown
    assert "Line 11 " in cut and "cut short" in cut


def test_a_wider_run_adds_only_the_missing_cells(path, command):
    command(*SMALL, "--y", "1", "1.0")
    before = path.read_bytes()
    command(*SMALL, "--y", "-0", "1")
    assert path.read_bytes().startswith(before)
    assert path.read_bytes().count(b"\n") == 3
    assert [str(row.y) for row in read(path)] == ["1.0", "0.0"]


@pytest.mark.parametrize(
    "other",
    [
        {"device": "gpu: other"},
        {"jax_version": "0.1"},
        {"jaxresample_version": "0.0"},
        {"preset": "paper"},
        {"draws": 3},
    ],
)
def test_other_settings_are_never_mixed_in(path, command, other):
    command(*SMALL, "--y", "0")
    [row] = read(path)
    path.unlink()
    append(path, row._replace(**other))
    before = path.read_bytes()
    with pytest.raises(SystemExit, match=f"{next(iter(other))} is .* another --out"):
        command(*SMALL)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "--preset --redraw is required"),
        ([*SMALL, "--sizes", "1024"], "log2 N, a whole number from 2 to 24, got '1024'"),
        ([*SMALL, "--y", "nan"], "a number from 0 to 4, got 'nan'"),
        ([*SMALL, "--schemes", "best"], "invalid choice"),
        (["--redraw", "--y", "1"], "draws all saved results"),
        (["--redraw"], "no results in"),
        ([*SMALL, "--schemes", "metropolis_c2", "--y", "1"], "y = 4 only"),
    ],
)
def test_bad_arguments_are_explained(path, command, capsys, args, message):
    with pytest.raises(SystemExit) as stop:
        command(*args)
    assert message in capsys.readouterr().err + str(stop.value)
    assert not path.exists()


def test_ctrl_c_keeps_the_finished_cells(path, command, monkeypatch, capsys):
    def measure(cell):
        if cell.y > 0:
            raise KeyboardInterrupt
        return {"seconds": 1.0}

    monkeypatch.setattr(_run, "measure", measure)
    with pytest.raises(SystemExit, match="130"):
        command(*SMALL)
    assert "The same command resumes" in capsys.readouterr().err
    assert [row.y for row in read(path)] == [0]


@pytest.fixture
def interrupted(command, monkeypatch):
    """A run stopped after its first cell, in which the nth race times every cell at n."""
    races, stops = [], [KeyboardInterrupt]

    def time_in_turns(cells, announce):
        races.append(cells)
        return dict.fromkeys(cells, float(len(races)))

    def measure(cell):
        if cell.y > 0 and stops:
            raise stops.pop()
        return {}

    monkeypatch.setattr(_run, "time_in_turns", time_in_turns)
    monkeypatch.setattr(_run, "measure", measure)
    with pytest.raises(SystemExit, match="130"):
        command(*SMALL)


def test_a_resumed_run_keeps_the_times_that_were_taken_together(path, command, interrupted):
    command(*SMALL, "--y", "2")
    command(*SMALL, "--sizes", "3", "4")
    times = [(row.num_particles, row.seconds) for row in read(path)]
    assert sorted(times) == [(8, 2)] * 3 + [(16, 1)] * 3
    assert {file.name for file in path.parent.iterdir()} == {"results.csv", "report.md"}


@pytest.mark.parametrize("content", [b"", b'{"sort N=16', b"7", b"\xff"])
def test_damaged_waiting_times_are_taken_again(path, command, interrupted, content):
    path.with_name("times_16.json").write_bytes(content)
    command(*SMALL)
    assert [row.seconds for row in read(path)] == [1, 2, 2]


def test_a_fresh_run_does_not_use_an_earlier_runs_times(path, command, interrupted):
    path.unlink()
    command(*SMALL)
    assert [row.seconds for row in read(path)] == [2, 2, 2]


def test_running_out_of_device_memory_keeps_the_finished_cells(path, command, monkeypatch):
    def measure(cell):
        if cell.y > 0:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return {"seconds": 1.0}

    monkeypatch.setattr(_run, "measure", measure)
    with pytest.raises(SystemExit, match="smaller --sizes"):
        command(*SMALL)
    assert [row.y for row in read(path)] == [0]


def test_out_must_be_a_directory(path):
    path.touch()
    with pytest.raises(SystemExit, match="--out must be a directory"):
        main([*SMALL, "--out", str(path)])


def test_a_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(SystemExit, match=r"needs tqdm.*jaxresample\[study\]"):
        command(*SMALL)

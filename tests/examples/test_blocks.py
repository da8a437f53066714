"""The example and the benchmark's section on blocks, at small sizes."""

import importlib

import pytest

from tests.examples.test_benchmark import number
from tests.examples.test_examples import EXAMPLES, ROW, launch

pytestmark = pytest.mark.slow


def test_only_the_block_filter_keeps_lorenz96(tmp_path):
    process = launch(tmp_path, "lorenz96", "--rows=80")
    assert process.returncode == 0 and "Warning" not in process.stderr, process.stderr
    _, ordinary, by_block = ROW.findall(process.stdout)[0]
    # An observation has an error of 1, and the system a spread of 3.6.
    assert float(by_block) < 0.6 and float(ordinary) > 2
    assert (tmp_path / "lorenz96.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.lenient
def test_the_benchmark_section(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    section = importlib.import_module("benchmarking.blocks")
    for name, value in {"LAYOUTS": [(8, 2)], "BLOCK_SIZES": [2], "CPU_WORK": 1}.items():
        monkeypatch.setattr(section, name, value)
    section.blocks(section.Options([], 1, None, [500], None))
    rows = [x for x in capsys.readouterr().out.splitlines() if x.startswith("| 500")]
    race, _, errors = ([number(cell) for cell in row.split("|")[1:-1]] for row in rows)
    assert race[-1] == pytest.approx(race[-3] / race[-2], rel=0.05)
    # The ordinary filter's errors are -640 and 0.95.
    assert -15 < errors[2] < 3 and errors[3] < 0.1

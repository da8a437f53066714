"""The benchmark's section on PMMH, at a tiny size."""

import importlib.util

import pytest

from tests.examples.test_benchmark import number
from tests.examples.test_examples import EXAMPLES

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


# ArviZ and particles have warnings of their own, which are not ours to mend.
@pytest.mark.filterwarnings("ignore")
def test_all_samplers_find_one_posterior(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    section = importlib.import_module("benchmarking.posterior")
    monkeypatch.setattr(section, "ROWS", 20)
    peers = ["particles"] if importlib.util.find_spec("particles") else []
    section.posterior(section.Options(peers, 2, None, [16], None))
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split("|")[1:-1] for line in lines if line.startswith(("| jax", "| part"))]
    assert len(rows) == 2 + 2 * len(peers)
    for row in rows:
        # With so few rows rho keeps its prior, of mean 0.9 and standard deviation 0.09.
        assert 0.75 < number(row[3]) < 0.97, row
    without, with_paths, ratio = map(number, lines[-2].split("|")[2:-1])
    assert ratio == pytest.approx(with_paths / without, rel=0.05)

"""The example that measures the gains finds every filter near its exact answer."""

import re

import pytest

from tests.examples.test_examples import launch

PAIR = r"([\d.e-]+) / ([\d.e-]+)"
ROW = re.compile(rf"^\| (.+?) \| `(\w+)` \| {PAIR} \| [\d.]+ \| (?:{PAIR})?", re.MULTILINE)


@pytest.mark.slow
def test_less_noise(tmp_path):
    process = launch(tmp_path, "less_noise", "--repeats=20", "--sizes=1")
    assert process.returncode == 0, process.stderr
    assert "Warning" not in process.stderr
    assert (tmp_path / "less_noise.png").read_bytes().startswith(b"\x89PNG")
    rows = ROW.findall(process.stdout)
    assert len(rows) == 13, process.stdout
    for problem, method, mean, likelihood, gain, _ in rows:
        # The level's posterior standard deviation is 63.
        assert float(mean) < 8, (problem, method)
        assert float(likelihood) < 1.2, (problem, method)
        if method == "fearnhead_clifford" or (method == "quasi" and "1 level" in problem):
            assert float(gain) > 1

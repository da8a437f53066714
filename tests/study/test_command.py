"""The study as users run it, in a process of its own."""

import subprocess
import sys
import time

import pytest
from matplotlib.image import imread

from jaxresample.study._methods import METHODS
from jaxresample.study._results import read

pytestmark = pytest.mark.slow

FIGURES = "bias", "mse", "metropolis", "time", "decisions"


def study(out, *args):
    return [sys.executable, "-W", "error", "-m", "jaxresample.study", "--out", out, *args]


def test_smoke_preset(tmp_path):
    subprocess.run(study(tmp_path, "--preset", "smoke"), check=True)
    assert {row.scheme for row in read(tmp_path / "results.csv")} == set(METHODS)
    report = (tmp_path / "report.md").read_text()
    assert "Passes" in report and "Fails" not in report
    for name in FIGURES:
        assert f"({name}.png)" in report
        assert imread(tmp_path / f"{name}.png").std() > 0


def test_an_interrupted_run_resumes_to_the_same_results(tmp_path):
    schemes = "systematic", "stratified"
    args = "--preset", "smoke", "--sizes", "15", "--y", "0", "1", "3", "--schemes", *schemes
    path = tmp_path / "cut" / "results.csv"
    with subprocess.Popen(study(path.parent, *args)) as process:
        while process.poll() is None and not read(path):
            time.sleep(0.01)
        process.kill()
    saved = path.read_bytes()
    assert 0 < len(read(path)) < 6
    path.write_bytes(saved + b"1,cpu: half a li")
    subprocess.run(study(path.parent, *args), check=True)
    assert path.read_bytes().startswith(saved)

    subprocess.run(study(tmp_path, *args), check=True)
    resumed, whole = (
        [repr(row._replace(seconds=0)) for row in read(each)]
        for each in (path, tmp_path / "results.csv")
    )
    assert resumed == whole and len(whole) == 6


def test_importing_the_package_loads_none_of_the_study():
    code = "import sys, jaxresample; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxresample" in loaded
    assert not {"jaxresample.study", "matplotlib", "tqdm"} & set(loaded)

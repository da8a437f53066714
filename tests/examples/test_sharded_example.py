"""The example runs on the devices that it finds, and measures what it says."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "many_devices.py"


def output(folder, devices, *flags):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-W", "error", EXAMPLE, *flags]
    process = subprocess.run(
        command, cwd=folder, env=env, capture_output=True, text=True, timeout=900
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.mark.parametrize("devices", [1, 3])
def test_the_mesh_agrees_with_one_device(tmp_path, devices):
    text = output(tmp_path, devices, "--per-device=20000")
    assert f"on {devices} devices, 20000 on each" in text
    mesh, alone = (list(map(float, row.split()[-2:])) for row in text.splitlines()[-2:])
    # Once a rounding moves an ancestor the runs part, so allow for Monte Carlo error.
    assert mesh == pytest.approx(alone, abs=0.4)


@pytest.mark.optimised
def test_the_measurements(tmp_path):
    text = output(tmp_path, 4, "--measure", "--per-device=4096").replace(",", "")
    memory, traffic = (
        list(map(float, row.split("|")))
        for row in re.findall(r"^\| 4 \|(.*)\|", text, re.M)
    )
    assert memory[1] < 4 <= memory[2]
    typical, _, _, multinomial = traffic
    assert multinomial == round(3 * 4096 * 64 / 1000)
    assert 0 < typical < multinomial / 10

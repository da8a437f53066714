"""Two real processes, joined by jax.distributed, agree with one device."""

import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SECONDS = 600


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_two_processes(tmp_path):
    command = [sys.executable, "-m", "tests.sharded.distributed_worker", str(free_port())]
    # gRPC would send even a local connection through a proxy.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    logs, workers = [tmp_path / f"{rank}.log" for rank in range(2)], []
    deadline = time.monotonic() + SECONDS
    try:
        for rank, path in enumerate(logs):
            with path.open("w") as log:
                options = {"cwd": ROOT, "env": env, "stdout": log, "stderr": log}
                workers.append(subprocess.Popen([*command, str(rank)], **options))
        # A worker whose partner has failed would wait for it.
        while time.monotonic() < deadline:
            codes = [worker.poll() for worker in workers]
            if any(codes) or None not in codes:
                break
            time.sleep(0.2)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    outputs = [path.read_text() for path in logs]
    assert [worker.returncode for worker in workers] == [0, 0], "\n".join(outputs)
    first, second = (re.search(r"log-likelihood (\S+)", text)[1] for text in outputs)
    assert first == second

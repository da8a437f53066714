"""A program with a progress bar is compiled once, and each thread has its own bar."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxresample as jr
from jaxresample._xla import progress
from tests.support.state_space import KEY, linear_model


@pytest.mark.long
def test_the_same_plain_call_compiles_once(caplog):
    def compiles():
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            options = {"ess_threshold": 0, "progress": True}
            jr.particle_filter(KEY, linear_model(), np.zeros(7), 3, **options)
        jax.effects_barrier()
        return sum(message.startswith("Compiling") for message in caplog.messages)

    assert compiles() > 0 and compiles() == compiles() == 0


def test_two_threads_finish_two_bars(capsys):
    in_step = threading.Barrier(2)

    def run(_):
        report = progress.progress_bar(True, 100)
        for done in range(1, 101):
            in_step.wait()
            report(np.int32(done))
        jax.effects_barrier()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, range(2)))
    shown = capsys.readouterr().err
    assert shown.count(" 1/100 [00:00<?") == 2 and shown.count("100/100") >= 2
    assert not progress._bars

"""The progress bar: one for each run, with no effect on the results."""

import subprocess
import sys
from functools import partial

import jax
import pytest

import jaxresample as jr
from tests.support import state_space as ss
from tests.support.state_space import KEY

YS = ss.simulate(450)


def run(key, progress, size=64):
    return jr.particle_filter(key, ss.linear_model(), YS, size, progress=progress)


def finished_bars(capsys):
    jax.effects_barrier()
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert all("450/450 [" in line.rpartition("\r")[2] for line in lines)
    return len(lines)


@pytest.mark.long
def test_each_run_shows_one_bar_and_gives_the_same_result(capsys):
    quiet = run(KEY, False)
    for _ in range(2):
        ss.assert_same(run(KEY, True), quiet, 0)
        assert finished_bars(capsys) == 1


@pytest.mark.long
def test_with_few_particles_a_bar_changes_only_the_rounding_of_the_ess(capsys):
    # Without a bar, JAX 0.12 compiles so small a loop as one function.
    quiet, shown = run(KEY, False, 8), run(KEY, True, 8)
    ss.assert_same(shown._replace(ess=None), quiet._replace(ess=None), 0)
    ss.assert_same(shown.ess, quiet.ess, 2e-7)
    assert finished_bars(capsys) == 1


@pytest.mark.slow
def test_a_batch_and_a_gradient_show_one_bar(capsys):
    jax.jit(jax.vmap(partial(run, progress=True)))(jax.random.split(KEY, 3))
    assert finished_bars(capsys) == 1

    def log_likelihood(theta):
        model = ss.linear_model(theta)
        return jr.particle_filter(KEY, model, YS, 8, progress=True).log_likelihood

    jax.jit(jax.grad(log_likelihood))(ss.THETA)
    assert finished_bars(capsys) == 1


def test_only_a_bar_needs_the_host_and_so_cannot_be_exported():
    def exported(progress):
        return jax.export.export(jax.jit(partial(run, progress=progress)))(KEY)

    assert exported(False).serialize()
    with pytest.raises(NotImplementedError, match="host_callbacks"):
        exported(True)


@pytest.mark.slow
def test_tqdm_is_not_imported_without_a_bar():
    program = """
import sys, jax, jaxresample as jr
model = jr.Model(jax.random.normal, lambda key, x, y: x, lambda _, x, y: x)
jax.eval_shape(lambda: jr.particle_filter(jax.random.key(0), model, [0], 4))
assert "tqdm" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_missing_tqdm_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        run(KEY, True)

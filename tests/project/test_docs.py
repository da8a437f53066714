"""The manual's code runs, and covers every public name."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxresample

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        else:
            yield f"{module.__name__}.{name}", value


PUBLIC = dict(public(jaxresample))
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.lenient
# TensorFlow Probability and ArviZ raise these when they are imported.
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.filterwarnings("ignore:jax.core.pytype_aval_mappings:DeprecationWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.peers] * (page.stem in ("interop", "pmmh")),
        )
        for page in PAGES
        if blocks(page)
    ],
)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.slow
@pytest.mark.lenient
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_example_gives_what_it_shows(name):
    names = {"jax": jax, "jnp": jnp, "jaxresample": jaxresample, "key": jax.random.key(0)}
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, names, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    module = name.rpartition(".")[0]
    assert f":: {name}\n" in reference or f"automodule:: {module}\n" in reference
    assert f"| `{name.removeprefix('jaxresample.')}` |" in reference
    text = PUBLIC[name].__doc__
    if module == "jaxresample.typing":
        assert "__call__" in vars(PUBLIC[name])
        return
    if name in FUNCTIONS:
        parts = inspect.signature(PUBLIC[name]).parameters
    elif dataclasses.is_dataclass(PUBLIC[name]):
        parts = [field.name for field in dataclasses.fields(PUBLIC[name])]
    else:
        parts = getattr(PUBLIC[name], "_fields", None) or PUBLIC[name].__members__
    assert [part for part in parts if f" {part}: " not in text] == []


def test_nothing_is_exported_by_accident():
    visible = {name for name in vars(jaxresample) if not name.startswith("_")}
    assert visible - {"study"} == set(jaxresample.__all__)

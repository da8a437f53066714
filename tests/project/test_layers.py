"""Imports point down the layers, and never into JAX's private modules."""

import ast
from pathlib import Path

import pytest

import jaxresample

PACKAGE = Path(jaxresample.__file__).parent
LAYERS = [
    ["_types"],
    ["_xla"],
    ["_checks"],
    ["_ancestry"],
    ["_numerics"],
    ["_random"],
    ["_schemes"],
    ["conditional", "interop"],
    ["sharded"],
    ["_smc", "_legacy"],
    ["block", "gradients", "summaries"],
    ["_smoothing"],
    ["_trust"],
    ["pmmh"],
    ["typing"],
    ["__init__"],
    ["study"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
FILES = sorted(str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py"))


def imported(file):
    for node in ast.walk(ast.parse((PACKAGE / file).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("file", FILES)
def test_imports_point_down(file):
    own = LEVELS[Path(file).parts[0].removesuffix(".py")]
    for package, *path in imported(file):
        if package == "jaxresample":
            assert LEVELS.get(path[0] if path else "", LEVELS["__init__"]) <= own, path
        elif package in ("jax", "jaxlib"):
            assert not any(part.startswith("_") for part in path), path


@pytest.mark.parametrize("file", [file for file in FILES if file.endswith("__init__.py")])
def test_a_folder_states_its_job(file):
    assert ast.get_docstring(ast.parse((PACKAGE / file).read_text("utf-8")))

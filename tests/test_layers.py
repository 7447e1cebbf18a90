"""Data flows one way: no layer imports from one above it."""

import ast
from pathlib import Path

import pytest

import cbmframe

PACKAGE = Path(cbmframe.__file__).parent
LAYERS = ["kernels", "formula", "counts", "cli"]
FRAME_LIBRARIES = {"pandas", "polars", "narwhals", "patsy", "matplotlib"}


def imports_of(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    above = tuple(f"cbmframe.{each}" for each in LAYERS[LAYERS.index(layer) + 1 :])
    assert [found for found in imports_of(layer) if found[1].startswith(above)] == []


@pytest.mark.parametrize("layer", ["kernels", "means", "counts"])
def test_the_statistics_know_no_frame(layer):
    assert [found for found in imports_of(layer) if found[1].split(".")[0] in FRAME_LIBRARIES] == []

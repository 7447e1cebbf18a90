"""Data flow one way, and each name means one thing."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import cbmframe

PACKAGE = Path(cbmframe.__file__).parent
# Lowest first. The modules at the top of the package come before them all.
LAYERS = [
    "kernels",
    "formula",
    "tables",
    "guesses",
    "files",
    "sources",
    "reduction",
    "means",
    "counts",
    "comparisons",
    "monitoring",
    "report",
    "results",
    "estimators",
    "cli",
]
FRAME_LIBRARIES = {"pandas", "polars", "narwhals", "patsy", "matplotlib"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {name_of(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imports_of(tree):
    """Every module imported anywhere, also in a function or behind TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in TREES else node.module


IMPORTS = {name: set(imports_of(tree)) for name, tree in TREES.items()}


def height(module):
    layer = [*module.split("."), None][1]
    if layer in (None, "__main__"):
        return LAYERS.index("estimators" if layer is None else "cli")
    return LAYERS.index(layer) if (PACKAGE / layer).is_dir() else -1


def test_a_layer_imports_only_from_below():
    upward = [
        (module, target)
        for module, targets in IMPORTS.items()
        for target in targets & TREES.keys()
        if height(target) > height(module)
    ]
    assert upward == []


def test_there_is_no_import_circle():
    order = graphlib.TopologicalSorter({name: IMPORTS[name] & TREES.keys() for name in TREES})
    assert len(list(order.static_order())) == len(TREES)


@pytest.mark.parametrize("layer", ["kernels", "means", "counts"])
def test_the_statistics_know_no_frame(layer):
    inside = [name for name in TREES if name.startswith(f"cbmframe.{layer}.")]
    assert inside
    assert not {each.split(".")[0] for name in inside for each in IMPORTS[name]} & FRAME_LIBRARIES


def test_narwhals_is_used_through_its_stable_namespace():
    used = {each for targets in IMPORTS.values() for each in targets if "narwhals" in each}
    assert used == {"narwhals.stable.v2"}


def test_a_class_name_is_used_once():
    names = Counter(
        node.name
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def private_reads(tree):
    """Private attributes of another object, unless this module defines them."""
    own = {"_replace", "_fields", "_asdict", "_make"}  # public in named tuples
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            own.add(node.target.id)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
            owner = ast.unparse(node.value)
            if owner not in ("self", "cls", "super()") and node.attr not in own:
                yield f"{owner}.{node.attr}"


def test_no_module_reads_another_ones_private_attributes():
    assert [(name, read) for name, tree in TREES.items() for read in private_reads(tree)] == []

"""The rules of the layout."""

import ast
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["txsim", "rxchain", "blocks", "flowgraphs"]
STRANGERS = {
    "txsim": {"zmq", "socket", "typer"},
    "rxchain": {"zmq", "socket", "multiprocessing", "pathlib", "tempfile", "typer"},
    "blocks": {"typer", "argparse"},
    "flowgraphs": {"numba", "llvmlite"},
}
PACKAGES = sorted(
    ".".join(path.parent.relative_to(ROOT).parts)
    for layer in LAYERS
    for path in (ROOT / layer).rglob("__init__.py")
)


def imported_by(path):
    """The top-level names of all imports, those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    barred = {*LAYERS[LAYERS.index(layer) + 1 :], *STRANGERS[layer], "tests", "benchmarks"}
    paths = list((ROOT / layer).rglob("*.py"))
    assert len(paths) > 10
    assert [(path.name, name) for path in paths for name in imported_by(path) if name in barred] == []


@pytest.mark.parametrize("name", PACKAGES)
def test_each_package_names_its_public_surface(name):
    package = import_module(name)
    assert [public for public in package.__all__ if not hasattr(package, public)] == []
    assert not hasattr(package, "no_such_name")

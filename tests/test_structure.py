"""The rules of the layout."""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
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
RUNTIME_LAYERS = ["transport", "process", "telemetry", "scheduler", "remote"]
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}
PACKAGES = sorted(name for name, path in PATHS.items() if path.name == "__init__.py")


def imported_by(module):
    """The modules that it names in any import, those inside functions and for type checkers too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else node.module for name in inner)


IMPORTS = {module: set(imported_by(module)) for module in PATHS}


def imports_between(importers, imported):
    """The pairs of modules whose names begin with one of the first prefixes, and one of the second."""
    modules = [module for module in IMPORTS if f"{module}.".startswith(tuple(importers))]
    assert modules
    return [(a, b) for a in modules for b in IMPORTS[a] if f"{b}.".startswith(tuple(imported))]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    barred = {*LAYERS[LAYERS.index(layer) + 1 :], *STRANGERS[layer], "tests", "benchmarks"}
    assert imports_between([f"{layer}."], [f"{name}." for name in barred]) == []


def test_there_is_no_import_cycle():
    TopologicalSorter(IMPORTS).prepare()  # its error lists the cycle


@pytest.mark.parametrize("layer", RUNTIME_LAYERS)
def test_imports_run_one_way_inside_the_runtime(layer):
    above = [*RUNTIME_LAYERS[RUNTIME_LAYERS.index(layer) + 1 :], "assembly", "execution", "graph"]
    assert imports_between([f"blocks.runtime.{layer}."], [f"blocks.runtime.{name}." for name in above]) == []


def test_the_runtime_imports_no_receiver_waveform_or_block():
    ours = imports_between(["blocks.runtime."], [f"{layer}." for layer in LAYERS])
    foreign = {pair for pair in ours if not pair[1].startswith(("blocks.runtime", "txsim._support"))}
    # The package names these two for its users, and loads them only when asked.
    assert foreign == {("blocks.runtime", "blocks.throttle"), ("blocks.runtime", "blocks.worker")}


def test_a_block_that_only_passes_packets_on_starts_without_numba():
    script = "import sys, blocks.packets, blocks.runtime.process.child; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_no_folder_has_more_than_twenty_python_files():
    paths = [path for top in (*LAYERS, "tests", "benchmarks") for path in (ROOT / top).rglob("*.py")]
    assert [folder for folder, count in Counter(path.parent for path in paths).items() if count > 20] == []


def test_no_name_stands_for_two_classes():
    modules = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                modules[node.name.lstrip("_")].append(module)
    assert {name: places for name, places in modules.items() if len(places) > 1} == {}


@pytest.mark.parametrize("name", PACKAGES)
def test_each_package_names_its_public_surface(name):
    package = import_module(name)
    assert [public for public in package.__all__ if not hasattr(package, public)] == []
    assert not hasattr(package, "no_such_name")

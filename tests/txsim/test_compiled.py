"""The kernel cache, as a small project of its own sees it over several runs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SOURCES = {
    "constants": "OFFSET = 1\n",
    "unrelated": "VALUE = 1\n",
    "callee": """
from txsim._support.compiled import inlined

@inlined
def scale(x: int) -> int:
    return x * 10
""",
    "machine": """
from numba.extending import intrinsic

@intrinsic
def shift(_, x):
    return x(x), lambda context, builder, signature, values: builder.add(values[0], values[0].type(100))
""",
    "kernels": """
import callee
import unrelated
from constants import OFFSET
from machine import shift
from txsim._support.compiled import kernel

@kernel
def plain(x):
    return -x

@kernel
def uses_constant(x):
    return x + OFFSET

@kernel
def uses_callee(x):
    return callee.scale(x)

@kernel
def uses_intrinsic(x):
    return shift(x)

@kernel
def uses_kernel(x):
    return uses_callee(x) + 1
""",
    "main": """
import json
import kernels

found = {name: value for name, value in vars(kernels).items() if hasattr(value, "stats")}
values = [function(2) for function in found.values()]
print(json.dumps([values, [name for name, function in found.items() if function.stats.cache_misses]]))
""",
}
VALUES = [-2, 3, 20, 102, 21]
USERS = ["uses_constant", "uses_callee", "uses_intrinsic", "uses_kernel"]


@pytest.fixture
def project(tmp_path: Path) -> Path:
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    return tmp_path


def run(project: Path, **settings: str) -> tuple[list[int], list[str], str]:
    """The kernels' values, the names of those that were compiled, and the warnings."""
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "NUMBA_CACHE_DIR": "",
        **settings,
    }
    done = subprocess.run(
        [sys.executable, "-B", project / "main.py"],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return *json.loads(done.stdout), done.stderr


def edit(path: Path, old: str, new: str) -> None:
    path.write_text(path.read_text().replace(old, new))


def test_only_kernels_that_use_a_change_are_compiled_again(project: Path) -> None:
    assert run(project) == (VALUES, ["plain", *USERS], "")

    edit(project / "unrelated.py", "1", "2")
    edit(project / "kernels.py", "import callee", "# A comment.\nimport callee")
    assert run(project) == (VALUES, [], "")

    edit(project / "constants.py", "1", "5")
    edit(project / "callee.py", "10", "30")
    edit(project / "machine.py", "100", "700")
    assert run(project) == ([-2, 7, 60, 702, 61], USERS, "")

    (saved,) = project.glob("__pycache__/kernels.plain.*")
    saved.write_bytes(saved.read_bytes()[:100])
    assert run(project) == ([-2, 7, 60, 702, 61], ["plain"], "")


def test_kernels_run_with_no_writable_folder(project: Path) -> None:
    # A file where each folder should be stops root as well, which permissions would not.
    blocked = project / "__pycache__"
    blocked.touch()
    values, _, warnings = run(project, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert values == VALUES
    assert warnings.count("Set NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize(
    "change", ["del caching.CompileResultCacheImpl", "caching.CompileResultCacheImpl.reduce = lambda self: 0"]
)
def test_kernels_run_when_numbas_private_classes_change(project: Path, change: str) -> None:
    edit(project / "main.py", "import json", f"import json\nfrom numba.core import caching\n{change}")
    values, compiled, warnings = run(project)
    assert (values, compiled) == (VALUES, ["plain", *USERS])
    assert warnings.count("does not work with numba") == 1


def test_a_linked_kernel_changes_without_its_callers(project: Path) -> None:
    edit(project / "callee.py", "import inlined", "import linked")
    edit(project / "callee.py", "@inlined", "@linked")
    assert run(project)[0] == VALUES
    edit(project / "callee.py", "10", "30")
    assert run(project) == ([-2, 3, 60, 102, 61], [], "")


@pytest.mark.skipif(os.cpu_count() == 1, reason="a second process would not help")
def test_a_second_process_compiles_the_rest_and_only_when_there_is_any(tmp_path: Path) -> None:
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "kernels.py").write_text("""
from txsim._support.compiled import linked

@linked
def first(x: int) -> int:
    return x + 1

@linked
def last(x: int) -> int:
    return x + 2
""")
    (tmp_path / "main.py").write_text("""
import json, subprocess, time
from pathlib import Path
from parts import kernels
from txsim._support.second_compiler import second_compiler

started, popen, deadline = [], subprocess.Popen, time.monotonic() + 60
subprocess.Popen = lambda *given, **named: started.append(popen(*given, **named)) or started[-1]
with second_compiler("parts.kernels"):
    value = kernels.first(1)
    while not any(Path(kernels.__file__).parent.glob("*/kernels.last.*.nbc")):
        assert time.monotonic() < deadline
        time.sleep(0.02)
print(json.dumps([[value, kernels.last(1)], [process.poll() is not None for process in started]]))
""")
    assert run(tmp_path) == ([2, 3], [True], "")
    assert run(tmp_path) == ([2, 3], [], "")

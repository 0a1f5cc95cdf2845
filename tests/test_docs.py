"""Runs the examples of the manual, and follows its links.

A page's `python` and `sh` blocks run in order in one scratch folder, and the Python ones share their names.
Starting processes is most of the cost, so plain commands run in the page's own, except the README's.
"""

import csv
import os
import re
import runpy
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from flowgraphs.cli.application import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def plain_commands(code):
    """The arguments of each line, if a block is only `urasdr` commands that need no shell."""
    lines = code.replace("\\\n", " ").splitlines()
    if not all(re.fullmatch(r"urasdr [\w .,:/=-]+", line) for line in lines):
        return []
    commands = [line.split()[1:] for line in lines]
    for words in commands:
        if words[0] in ("run", "decode") and not {"--layout", "--workers"} & set(words):
            words += ["--layout", "threads"]
    return commands


def script_of(page):
    parts = []
    for language, code in FENCED.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            parts.append(code)
        elif language == "sh" and page.name != "README.md" and (commands := plain_commands(code)):
            parts += [f"assert __import__('flowgraphs.cli').cli.main({words}) == 0\n" for words in commands]
        elif language == "sh":
            command = ["bash", "-e", "-o", "pipefail", "-c", code]
            parts.append(f"__import__('subprocess').run({command!r}, check=True)\n")
    return "".join(parts)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if script_of(page)])
def test_the_examples_run(name, tmp_path):
    (tmp_path / "examples.py").write_text(script_of(PAGES[name]), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "examples.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": PATH},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr


def test_the_notebook_runs_and_its_receiver_wins(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PATH", PATH)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "docs" / "own_receiver.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    missed = Counter()
    for row in csv.DictReader((tmp_path / "nulling.csv").read_text().splitlines()):
        missed[row["receiver"]] += int(row["missed"])
    assert missed["joint"] < missed["nulling:Nulling"] < 0.8 * missed["paper"]
    assert len((tmp_path / "nulling.py").read_text().splitlines()) < 20


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]()
    is_current = written == PAGES["reference.md"].read_text(encoding="utf-8")  # a diff would take minutes
    assert is_current, "run `python docs/reference.py`"


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_the_links_lead_somewhere(name):
    page = PAGES[name]
    prose = re.sub(r"`[^`]*`", "", FENCED.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_names_every_option(urasdr, command):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES.values())
    options = set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", urasdr(command, "--help").out, re.MULTILINE))
    assert "--help" in options
    assert options - set(re.findall(r"--[\w-]+", manual)) == set()

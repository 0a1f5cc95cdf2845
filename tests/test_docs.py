"""Runs the examples of the manual, and follows its links.

A page's `python` and `sh` blocks run in order in one scratch folder, and the Python ones share their names.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from flowgraphs.cli.application import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(page):
    parts = []
    for language, code in FENCED.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            parts.append(code)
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
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, "examples.py"],
        cwd=tmp_path,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr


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

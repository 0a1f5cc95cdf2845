"""The frame of the command line: help, errors, and the guard on files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from flowgraphs.cli.application import COMMANDS
from flowgraphs.cli.guard import check_outputs
from txsim import PRESETS, InputError


def test_help_imports_nothing_heavy():
    script = f"""
import sys
from flowgraphs.cli import main
assert all(main([*words, "--help"]) == 0 for words in [[], *([name] for name in {list(COMMANDS)})])
sys.exit(" ".join({{"numpy", "numba", "zmq", "rich", "scipy", "matplotlib"}} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"Usage: urasdr {name} " in done.stdout for name in COMMANDS)


def test_help_names_every_preset_and_the_version_shows(urasdr):
    words = "".join(urasdr("run", "--help").out.split())
    assert all(name in words for name in PRESETS)
    assert urasdr("--version").out.startswith("urasdr 1.")
    assert "Commands:" in urasdr().out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rnu", "'rnu'"),
        ("run --user 5", "--users"),
        ("run --users many", "--users"),
        ("run --users -1", "number of users"),
        ("run --users 100000 --antennas 1000 --preset single", "GiB"),
        ("run --antennas 0", "number of antennas"),
        ("run --ebn0 nan", "Eb/N0"),
        ("run --frames 0", "--frames"),
        ("run --frames 1 --forever", "contradict"),
        ("run --seed -1", "--seed"),
        ("run --rate 0", "--rate"),
        ("run --preset lnog", "choose long"),
        ("run --waveform misspelt.toml", "did you mean slots"),
        ("run --waveform absent.toml", "cannot read absent.toml"),
        ("run --payloads misspelt.toml", "line 1"),
        ("run --receiver best", "unknown receiver"),
        ("run --list-size 0", "list size"),
        ("run --layout fibres", "unknown layout"),
        ("run --groups 0", "groups"),
        ("run --correlation 1.5", "correlation"),
        ("run --out absent/messages", "no folder"),
        ("run --out .", "is a folder"),
        ("run --out same --report same", "other output"),
        ("run --out - --report -", "standard output"),
        ("simulate", "name the capture"),
        ("simulate x.npy", "SigMF"),
        ("simulate x --format cu8", "cf32, ci16"),
        ("simulate x --gap 5", "5000:300"),
        ("simulate x --samples-per-symbol 1.5", "samples"),
        ("simulate x --dead-antennas 50", "leave some"),
        ("simulate x --truth x.sigmf-data", "other output"),
        ("simulate x --frames 1 --start -3072", "cuts off all"),
        ("decode", "CAPTURE"),
        ("decode absent.sigmf-meta", "absent"),
        ("decode \x1b[2J.sigmf-meta", r"\x1b[2J"),
    ],
)
def test_bad_input_gets_one_message_and_touches_nothing(urasdr, line, words):
    Path("misspelt.toml").write_text("slotz = 3")
    result = urasdr(*line.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert words in result.err
    assert os.listdir() == ["misspelt.toml"]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_gone_is_no_failure(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "flowgraphs.cli", "--version"]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_safe_under_any_name(tmp_path, link):
    (source := tmp_path / "capture").touch()
    link(source, alias := tmp_path / "alias")
    with pytest.raises(InputError, match="would overwrite the input"):
        check_outputs([alias], [None, source])


def test_two_names_of_a_new_file_clash_but_devices_may_be_shared(tmp_path):
    (tmp_path / "alias").symlink_to("new")
    with pytest.raises(InputError, match="other output"):
        check_outputs([tmp_path / "new", tmp_path / "alias"])
    check_outputs([Path(os.devnull), Path(os.devnull), None])

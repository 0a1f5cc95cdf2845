"""Receivers and channels of the user's own, named as module:Class."""

import csv
import sys
from pathlib import Path

import pytest

from flowgraphs.sweeps import pools
from tests.flowgraphs.sweeps.threads import thread_pool

MINE = '''
from dataclasses import dataclass

import numpy as np

from rxchain import JointReceiver
from txsim import Fading, Paths


@dataclass(frozen=True)
class Picky(JointReceiver):
    """Gives up on every slot unless it is `willing`."""

    willing: bool = False

    def detect(self, state):
        if self.willing:
            super().detect(state)


class Broken(JointReceiver):
    def estimate(self, state):
        raise ValueError("no estimate")


class Demanding(JointReceiver):
    def __init__(self, waveform, secret): ...


@dataclass(frozen=True)
class Shadowed(Fading):
    doppler: float = 1.0  # a gain, under the name of one of our own settings

    def draw(self, users, antennas, random):
        gains = self.doppler * random.normal(size=(users, 1, 2 * antennas)).view(complex) / 2**0.5
        return Paths(gains, np.zeros((users, 1)))


NUMBER = 3
'''
LINK = "--preset short --antennas 16 --users 8 --ebn0 0"
SWEEP = f"sweep {LINK} --vary slots=2 --frames 3 --out a.csv"


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MINE)
    yield tmp_path / "mine.py"
    sys.modules.pop("mine", None)


def answers(*columns):
    rows = csv.DictReader(Path("a.csv").read_text().splitlines())
    return [(*(row[name] for name in columns), round(float(row["missed_rate"]))) for row in rows]


def test_a_child_process_finds_the_users_receiver(urasdr):
    result = urasdr(*f"run {LINK} --frames 1 --receiver mine:Picky --workers 1 --report -".split())
    assert result.status == 0, result.err
    assert '"missed": 8' in result.out


def test_a_receiver_is_swept_beside_ours_and_resumed(urasdr, mine, monkeypatch):
    command = f"{SWEEP} --receiver joint,mine:Picky --vary willing=false,true --workers 1".split()
    first = urasdr(*command)
    assert answers("receiver", "receiver.willing") == [
        ("joint", "", 0),
        ("mine:Picky", "false", 1),
        ("mine:Picky", "true", 0),
    ]
    monkeypatch.setattr(pools, "open_pool", lambda *_: None)  # a missing point fails at once
    for change, status in [(MINE + "# A comment.\n", 0), (MINE.replace("if self", "if not self"), 2)]:
        mine.write_text(change)
        del sys.modules["mine"]
        again = urasdr(*command)
        assert again.status == status
        assert again.out == first.out if status == 0 else "code of your own class" in again.err


def test_a_channel_is_swept_with_its_fields_and_users_offsets(urasdr, monkeypatch):
    monkeypatch.setattr(pools, "open_pool", lambda *_: thread_pool())
    offsets = "--user-carrier-offset 0.002 --user-timing-offset 2"
    result = urasdr(*f"{SWEEP} --channel mine:Shadowed --vary doppler=0.01,1 {offsets}".split())
    assert result.status == 0, result.err
    assert answers("fading", "channel.doppler", "doppler") == [
        ("mine:Shadowed", "0.01", "0", 1),
        ("mine:Shadowed", "1", "0", 0),
    ]


def test_a_cluster_needs_the_module_and_then_runs_it(urasdr, dask_scheduler, tmp_path):
    from distributed import Client

    command = f"{SWEEP} --receiver joint,mine:Picky --scheduler {dask_scheduler}".split()
    urasdr(*f"simulate a.sigmf-meta {LINK} --frames 1".split())
    decode = f"decode a.sigmf-meta --receiver mine:Picky --scheduler {dask_scheduler}".split()
    for result in (urasdr(*command), urasdr(*decode)):
        assert result.status == 2
        assert "Dask workers cannot import mine" in result.err
    with Client(dask_scheduler, set_as_default=False) as client:
        client.run(exec, f"import sys; sys.path.append({str(tmp_path)!r})", {})
    assert urasdr(*command).status == 0
    assert answers("receiver") == [("joint", 0), ("mine:Picky", 1)]
    result = urasdr(*decode)
    assert (result.status, result.out) == (0, "")


@pytest.mark.parametrize("command", ["run", "sweep"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("yours:Picky", "there is no module yours"),
        ("mine:Piky", "did you mean Picky?"),
        ("mine:NUMBER", "must be a subclass of rxchain.Receiver"),
        ("mine:Demanding", "each field that it adds needs a default"),
        ("mine.py:Picky", "write mine:Picky"),
        ("mine:", "write module:Class"),
        ("mine", "your own as module:Class"),
        ("rxchain:Receiver", "is abstract"),
        ("faulty:Picky", "No module named 'not_installed' (faulty.py, line 2)"),
        ("csv:Picky", "another module of that name hides csv.py"),
    ],
)
def test_a_wrong_name_gets_one_message(urasdr, command, name, cause):
    Path("faulty.py").write_text("\nimport not_installed\n")
    Path("csv.py").write_text(MINE)
    result = urasdr(command, "--receiver", name)
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert cause in result.err


@pytest.mark.parametrize("command", [SWEEP, f"run {LINK} --layout threads"], ids=["sweep", "run"])
def test_a_failure_in_a_step_is_traced_to_its_line(urasdr, monkeypatch, command):
    monkeypatch.setattr(pools, "open_pool", lambda *_: thread_pool())
    result = urasdr(*f"{command} --receiver mine:Broken".split())
    assert result.status == 1
    assert "Broken failed: ValueError: no estimate (mine.py, line 23)" in result.err

"""What users stored with release 1.0.0 opens whole. That release wrote the files in `stored/`."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import zmq

from blocks.formats import Gap, open_capture
from blocks.runtime.transport.keys import read_keys
from flowgraphs.sweeps import pools
from tests.flowgraphs.sweeps.threads import thread_pool
from txsim import Link, Waveform, read_payloads, read_truth, read_waveform

WAVEFORM = Waveform(payload_bits=40, pilot_length=32, data_length=64, slots=2)
PAYLOADS = ("0000c0ffee", "00deadbeef", "0000000001", "ffffffffff", "123456789a", "0000000042")
SWEEP = "sweep --waveform waveform.toml --antennas 4 --users 3 --frames 4"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pools, "open_pool", lambda *_: thread_pool())


def rows(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8").splitlines()))


def holds(new, old):
    """Whether a record has all that an older one had. It may have more."""
    return old.items() <= new.items()


def test_waveforms_payloads_truth_and_messages():
    assert read_waveform("waveform.toml") == WAVEFORM
    assert read_payloads("payloads.txt", 40) == PAYLOADS
    truth = sorted(read_truth("symbols.truth.jsonl", 40))
    assert {message.payload for message in truth} == set(PAYLOADS)
    assert sorted(read_truth("messages.jsonl", 40)) == truth


@pytest.mark.parametrize(
    ("name", "samples_per_symbol", "gaps"),
    [("symbols", 1, []), ("annotated", 1, []), ("radio", 2, [Gap(512, 256)])],
)
def test_a_capture_keeps_its_metadata(name, samples_per_symbol, gaps):
    capture = open_capture(Path(f"{name}.sigmf-meta"))
    stated = capture.metadata
    assert (capture.antennas, list(capture.gaps), capture.warnings) == (4, gaps, [])
    assert (stated.waveform, stated.frame_start, stated.samples_per_symbol or 1) == (
        WAVEFORM,
        0,
        samples_per_symbol,
    )
    assert stated.link == Link(users=3, ebn0_db=10, noise_power=stated.link.noise_power)


def test_a_capture_gives_the_same_messages_and_a_report_with_the_same_keys(urasdr):
    scoring = "--truth symbols.truth.jsonl --report new.json"
    result = urasdr(*f"decode symbols.sigmf-meta {scoring} --layout threads".split())
    old_messages = map(json.loads, Path("messages.jsonl").read_text().splitlines())
    for new, old in zip(result.messages, old_messages, strict=True):
        assert holds(new, old | {"snr_db": pytest.approx(old["snr_db"], abs=1)})
    new, old = (json.loads(Path(name).read_text()) for name in ("new.json", "report.json"))
    assert old.keys() <= new.keys()
    assert holds(new, {key: old[key] for key in ("version", "ended", "frames", "slots", "sent", "missed")})


def test_an_oversampled_capture_decodes_after_its_gap(urasdr):
    result = urasdr("decode", "radio.sigmf-meta", "--layout", "threads")
    truth = set(read_truth("radio.truth.jsonl", 40))
    decoded = {(each["frame"], each["slot"], each["payload"]) for each in result.messages}
    assert {message for message in truth if message.frame == 2} <= decoded <= truth


def test_keys():
    receiver, worker = (read_keys(Path("keys"), role) for role in ("receiver", "worker"))
    assert (receiver.peer, worker.peer) == (
        zmq.curve_public(worker.secret),
        zmq.curve_public(receiver.secret),
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("required.csv", "--step 1"),
        ("measured.csv", "--ebn0 0 --channel-vectors vectors.csv --list-size 8"),
        ("offsets.csv", "--ebn0 0 --user-timing-offset 0.25 --user-carrier-offset 0.0001"),
    ],
)
def test_a_finished_sweep_is_recognised(urasdr, name, options):
    before = Path(name).read_bytes()
    result = urasdr(*f"{SWEEP} {options} --out {name}".split())
    assert result.status == 0, result.err
    assert Path(name).read_bytes() == before
    assert ("another release" in result.err) == (name == "offsets.csv")


def test_points_with_offsets_are_kept_and_said_to_be_older(urasdr):
    (before,) = rows("offsets.csv")
    offsets = "--user-timing-offset 0.25 --user-carrier-offset 0.0001"
    result = urasdr(*f"{SWEEP} --ebn0 0,6 {offsets} --out offsets.csv".split())
    old, new = rows("offsets.csv")
    assert "1 point with users' offsets from another release" in result.err
    assert holds(old, before | {"release": ""})
    assert new["release"]


def test_a_sweep_is_extended(urasdr):
    before = rows("pupe.csv")
    result = urasdr(*f"{SWEEP} --ebn0 0,3 --receiver joint,paper --out pupe.csv".split())
    assert result.status == 0, result.err
    after = rows("pupe.csv")
    assert [(row["ebn0_db"], row["sent"]) for row in after] == [("0", "12"), ("3", "12")] * 2
    assert all(map(holds, after[::2], before))


def test_a_sweep_is_extended_along_a_setting_that_the_release_lacked(urasdr):
    result = urasdr(*f"{SWEEP} --step 1 --vary scramble=false,true --out required.csv".split())
    assert result.status == 0, result.err
    assert [(row["scramble"], bool(row["release"])) for row in rows("required.csv")] == [
        ("false", False),
        ("true", True),
    ]


def test_an_unfinished_sweep_resumes_from_its_journal(urasdr, monkeypatch):
    frames_run = []
    monkeypatch.setattr(pools, "open_pool", lambda *_: thread_pool(frames_run))
    result = urasdr(*f"{SWEEP} --ebn0 0 --receiver joint,paper --out unfinished.csv".split())
    assert (result.status, frames_run) == (0, [])
    assert [holds(*pair) for pair in zip(rows("unfinished.csv"), rows("pupe.csv"), strict=True)] == [True] * 2

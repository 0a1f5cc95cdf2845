"""`run`, `simulate` and `decode`, from end to end."""

import contextlib
import json
import os
import pty
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from blocks.runtime import LAYOUTS

SMALL = ["--users", 12, "--antennas", 8, "--ebn0", 4]
QUICK = ["--layout", "threads"]  # no process has to start
COMMAND = [sys.executable, "-m", "flowgraphs.cli"]


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def report():
    return json.loads(Path("report.json").read_text())


def sent(messages):
    return [(message["frame"], message["slot"], message["payload"]) for message in messages]


@pytest.fixture
def run(urasdr):
    def run(*options):
        result = urasdr("run", *QUICK, "--report", "report.json", *options)
        assert result.status == 0, result.err
        return result

    return run


@pytest.fixture
def simulate(urasdr):
    def simulate(*options, frames=4):
        assert urasdr("simulate", "a.sigmf-meta", *SMALL, "--frames", frames, *options).status == 0
        return lines("a.truth.jsonl")

    return simulate


@pytest.fixture
def decode(urasdr):
    def decode(*options):
        result = urasdr(
            "decode", "a.sigmf-meta", "--truth", "a.truth.jsonl", "--report", "report.json", *options
        )
        assert result.status == 0, result.err
        return result

    return decode


def test_the_three_layouts_write_identical_files(urasdr):
    for layout in LAYOUTS:
        options = ["--frames", 4, "--ebn0", -12.5, "--layout", layout, "--out", layout]
        assert urasdr("run", *options).status == 0
    assert len({Path(layout).read_bytes() for layout in LAYOUTS}) == 1
    assert len(lines("workers")) > 350


@pytest.mark.parametrize("receiver", ["joint", "paper"])
def test_run_reports_what_the_files_show(run, receiver):
    result = run("--frames", 3, "--receiver", receiver, "--ebn0", -13, "--out", "out", "--truth", "truth")
    decoded, truth = set(sent(lines("out"))), set(sent(lines("truth")))
    expected = {"version": 1, "frames": 3, "slots": 9, "dropped_slots": 0, "receiver": receiver, "sent": 300}
    expected |= {"decoded": len(decoded), "missed": len(truth - decoded), "false": len(decoded - truth)}
    assert {name: report()[name] for name in expected} == expected
    assert 0 < report()["missed"] < 250
    assert f"PUPE {report()['pupe']:.4f}" in result.out


@pytest.mark.parametrize(
    "options",
    [
        "--preset long-wopbe",
        "--preset short --groups 2 --receiver paper --ebn0 -8",
        "--preset single --users 20 --ebn0 10",
        "--users 1",
        "--users 2 --poisson",
        "--counters --power-spread 10 --correlation 0.3 --rician-k 1 --ebn0 -9",
    ],
)
def test_other_schemes_and_channels_stream(run, options):
    run("--frames", 2, *options.split())
    assert report()["sent"] > 0
    assert report()["pupe"] < 0.05


def test_no_users_and_too_many_are_ordinary(run):
    assert run("--frames", 3, "--users", 0).err == ""
    assert [report()[name] for name in ("frames", "sent", "decoded", "pupe")] == [3, 0, 0, 0]
    assert "No message was decoded" in run("--frames", 1, "--users", 3000, "--antennas", 1, "--ebn0", -9).err
    assert report()["missed"] == 3000


def test_a_payload_file_is_sent_once(run):
    payloads = [f"{number:025x}" for number in range(30)]
    Path("payloads").write_text("\r\n".join(payloads).upper(), encoding="utf-16")
    messages = run(*SMALL, "--payloads", "payloads", "--out", "-").messages
    assert sorted(message["payload"] for message in messages) == payloads
    assert report()["frames"] == 3


def test_a_rate_paces_the_stream(run):
    run(*SMALL, "--frames", 3, "--rate", 30_720)
    assert report()["seconds"] >= 0.3


def test_a_capture_decodes_to_what_run_gives(run, simulate, decode):
    truth = simulate("--seed", 5)
    messages = decode(*QUICK).messages
    assert (
        sent(messages) == sent(truth) == sent(run(*SMALL, "--frames", 4, "--seed", 5, "--out", "-").messages)
    )
    assert all(m["sample"] == 1024 * (3 * m["frame"] + m["slot"]) for m in messages)
    assert np.median([m["snr_db"] for m in messages]) == pytest.approx(4 + 10 * np.log10(100 / 850), abs=1)


def test_the_papers_receiver_needs_the_operating_point(urasdr, simulate, decode):
    truth = simulate("--format", "ci16")
    stated = decode(*QUICK, "--receiver", "paper")
    assert set(sent(stated.messages)) >= set(sent(truth))
    raw = [
        "decode",
        "-",
        "--format",
        "ci16",
        "--antennas",
        8,
        "--frame-start",
        0,
        "--receiver",
        "paper",
        *QUICK,
    ]
    samples = Path("a.sigmf-data").read_bytes()
    assert "--noise-power" in urasdr(*raw, stdin=samples).err
    noise_power = json.loads(Path("a.sigmf-meta").read_text())["global"]["urasdr:link"]["noise_power"]
    told = urasdr(*raw, "--users", 12, "--ebn0", 4, "--noise-power", noise_power, stdin=samples)
    assert told.out == stated.out


ROUGH = "--start 700.3 --samples-per-symbol 2.5 --carrier-offset 0.004 --gain-spread 3 --dc 1 --gap 9000:200"


def test_a_rough_capture_is_decoded_blind_and_annotated(simulate, decode):
    simulate(*ROUGH.split(), "--dead-antennas", 1)
    result = decode(*QUICK, "--annotate", "marked")
    assert (report()["sent"], report()["pupe"]) == (48, 0)
    assert "Dead antennas left out: 1" in result.err
    assert "lost in gaps: 200" in result.err
    marks = json.loads(Path("marked.sigmf-meta").read_text())["annotations"]
    assert {mark["core:sample_start"] for mark in marks} == {message["sample"] for message in result.messages}


@pytest.mark.parametrize("faults", ["", ROUGH])
def test_a_cluster_gives_the_messages_of_a_local_run(simulate, decode, dask_scheduler, faults):
    simulate(*faults.split(), frames=30)
    local, local_report = decode(*QUICK).out, report()
    assert decode("--scheduler", dask_scheduler).out == local
    for name in ("frames", "slots", "decoded", "dropped_slots", "rounds", "sent", "missed", "false"):
        assert report()[name] == local_report[name]
    assert report()["decoded"] > 340


def test_a_loop_repeats_whole_frames_and_scores_each_pass(simulate, decode):
    truth = simulate(frames=3)
    os.truncate("a.sigmf-data", (2 * 3072 + 1500) * 64)
    messages = decode(*QUICK, "--loop", "--frames", 5).messages
    assert [message["payload"] for message in messages] == [line["payload"] for line in truth[:24] * 3][:60]
    assert [report()[name] for name in ("frames", "sent", "pupe")] == [5, 60, 0]


def test_a_cut_off_file_is_decoded_as_far_as_it_goes(simulate, decode):
    truth = simulate()
    os.truncate("a.sigmf-data", (2 * 3072 + 200) * 64 + 3)
    result = decode(*QUICK)
    assert sent(result.messages) == sent(truth[:24])
    assert "a.sigmf-data is cut off" in result.err
    assert "Slots cut off" in result.err
    assert report()["missed"] == 24


def test_bad_samples_and_long_gaps_cost_only_their_slots(simulate, decode):
    truth = simulate("--gap", "6144:2048")
    samples = np.memmap("a.sigmf-data", np.complex64, "r+").reshape(-1, 8)
    samples[1024:2048] = np.nan
    samples.flush()
    result = decode(*QUICK)
    assert sent(result.messages) == [line for line in sent(truth) if line[:2] not in [(0, 1), (2, 0), (2, 1)]]
    assert report()["dropped"]["gap"] == 2
    assert "NaN" in result.err


def test_after_an_unrecorded_gap_blind_scoring_is_offered_and_works(simulate, decode):
    simulate("--silent-gap", "12288:3500", frames=10)
    assert "--blind" in decode(*QUICK).err
    decode(*QUICK, "--blind")
    assert report()["missed"] <= 24  # two frames are touched
    assert report()["false"] == 0


def test_an_empty_result_is_never_silent(simulate, decode):
    simulate("--users", 0)
    result = decode(*QUICK, "--quiet", "--out", "out")
    assert "No signal was found" in result.err
    assert Path("out").read_text() == ""


@pytest.mark.parametrize(
    "options",
    [
        "--out a.sigmf-data",
        "--out a.truth.jsonl",
        "--report a.sigmf-meta",
        "--annotate a.sigmf-meta",
        "--out old --frame-start 99999",
        "--out old --report older --workers 0",
        "--out old --report older --metrics {busy}",
        "--out old --publish {busy}",
    ],
)
def test_a_failed_start_destroys_nothing(urasdr, simulate, options):
    simulate(frames=1)
    for name in ("old", "older"):
        Path(name).write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with socket.create_server(("127.0.0.1", 0)) as server:
        words = options.format(busy=server.getsockname()[1]).split()
        result = urasdr("decode", "a.sigmf-meta", "--truth", "a.truth.jsonl", *words)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("option", ["--out", "--report", "--truth"])
def test_a_full_disk_is_one_message(urasdr, option):
    result = urasdr("run", *SMALL, *QUICK, "--frames", 2, option, "/dev/full")
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "No space left" in result.err


@pytest.mark.parametrize("ending", ["interrupted", "closed pipe"])
def test_a_signal_or_a_closed_pipe_ends_cleanly_with_a_report(tmp_path, ending):
    words = ["run", *map(str, SMALL), *QUICK, "--forever", "--out", "-", "--report", tmp_path / "report"]
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGTERM) if ending == "interrupted" else process.stdout.close()
            _, said = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0
    assert b"Error" not in said
    assert json.loads((tmp_path / "report").read_text())["ended"] == ending


def test_a_terminal_shows_progress_and_a_second_run_compiles_nothing(run):
    run(*SMALL, "--frames", 1)
    script = """
import sys
from numba.core import event
from flowgraphs.cli import main
with event.install_recorder("numba:compile") as compiled:
    main(sys.argv[1:])
print("compiled:", [entry.data["dispatcher"] for _, entry in compiled.buffer])
"""
    screen, terminal = pty.openpty()
    words = ["run", *map(str, SMALL), *QUICK, "--frames", "8", "--rate", "30000"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    command = [sys.executable, "-c", script, *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the terminal has closed
            while text := os.read(screen, 4096):
                shown += text
        os.close(screen)
        assert process.stdout.read().endswith(b"compiled: []\n")
    assert b"messages, PUPE" in shown


@pytest.mark.parametrize("name", ["ms-mra", "ms-mra-wopbe", "msug-mra", "ms-sra", "msug-sra", "rough", "lab"])
def test_captures_from_a_separate_transmitter(urasdr, captures, name):
    truth = captures / f"{name}.truth.jsonl"
    result = urasdr("decode", captures / f"{name}.sigmf-meta", *QUICK)
    payloads = {line["payload"] for line in lines(truth)}
    found = payloads & {message["payload"] for message in result.messages}
    assert len(found) >= {"ms-mra": 295 / 300, "rough": 0.96}.get(name, 0.97) * len(payloads)

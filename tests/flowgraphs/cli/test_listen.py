import contextlib
import json
import os
import subprocess
import threading
from pathlib import Path

import pytest
import zmq

import flowgraphs
from blocks.formats import open_capture
from blocks.gnuradio.stream_messages import tag_header
from tests.blocks.formats.forms import read_all
from tests.blocks.gnuradio.peers import PATIENCE, SYSTEM_PYTHON, free_endpoint, peer, require_gnuradio
from txsim import PRESETS

SIGNAL = ["--preset", "short", "--antennas", 8]
LISTEN = ["listen", *SIGNAL, "--layout", "threads", "--lossless", "--report", "report.json"]
LISTEN += ["--idle-timeout", PATIENCE]
FRAME = PRESETS["short"].waveform.frame_length


@pytest.fixture
def truth(urasdr):
    """Of three frames in sent.sigmf-data."""
    urasdr(
        "simulate", "sent.sigmf-meta", *SIGNAL, "--users", 16, "--ebn0", 8, "--frames", 3, "--format", "cf32"
    )
    return [json.loads(line) for line in Path("sent.truth.jsonl").read_text().splitlines()]


def payloads(messages):
    return sorted(message["payload"] for message in messages)


@contextlib.contextmanager
def pushing(runs):
    """Each run is (offset, samples), or the bytes of a message."""
    frames = [run if isinstance(run, bytes) else tag_header(run[0]) + run[1].tobytes() for run in runs]
    with peer(zmq.PUSH) as sender:
        sender.bind(endpoint := free_endpoint())
        (thread := threading.Thread(target=lambda: [sender.send(frame) for frame in frames])).start()
        yield endpoint
        thread.join()


def test_a_loss_and_a_bad_message_are_counted_and_cost_only_their_frame(urasdr, truth):
    samples = read_all(open_capture("sent.sigmf-meta"))
    with pushing([(0, samples[:FRAME]), b"junk", (2 * FRAME, samples[2 * FRAME :])]) as endpoint:
        result = urasdr(*LISTEN, endpoint, "--frame-start", 0, "--frames", 2)
    place = lambda message: (message["frame"], message["slot"], message["payload"])  # noqa: E731
    assert sorted(map(place, result.messages)) == sorted(place(sent) for sent in truth if sent["frame"] != 1)
    counters = json.loads(Path("report.json").read_text())["counters"]
    assert (counters["lost_samples"], counters["refused_messages"]) == (FRAME, 1)


def test_a_sender_that_restarts_its_offsets_is_followed(urasdr, truth):
    samples = read_all(open_capture("sent.sigmf-meta"))
    with pushing([(10**9 + 77, samples[: 2 * FRAME]), (0, samples[2 * FRAME :])]) as endpoint:
        result = urasdr(*LISTEN, endpoint, "--frames", 3)
    assert payloads(result.messages) == payloads(truth)


def test_the_companion_example_gets_pdus_for_its_samples(urasdr, truth, tmp_path):
    require_gnuradio()
    example = Path(flowgraphs.__file__).parent / "companion" / "replay_to_urasdr.grc"
    # Companion keeps a cache in the home folder.
    subprocess.run(
        ["grcc", example], env=os.environ | {"HOME": str(tmp_path)}, check=True, capture_output=True
    )
    samples_to, messages_from = free_endpoint(), free_endpoint()
    command = [SYSTEM_PYTHON, "replay_to_urasdr.py", "--recording", "sent.sigmf-data", "--antennas", "8"]
    command += ["--samples-to", samples_to, "--messages-from", messages_from]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as radio:
        try:
            publishing = ["--publish", messages_from, "--publish-format", "pdu"]
            result = urasdr(*LISTEN, samples_to, "--frames", 3, *publishing)
            assert payloads(result.messages) == payloads(truth)
            (watchdog := threading.Timer(PATIENCE, radio.kill)).start()
            assert any(result.messages[-1]["payload"] in line for line in radio.stdout)
            watchdog.cancel()
        finally:
            radio.kill()

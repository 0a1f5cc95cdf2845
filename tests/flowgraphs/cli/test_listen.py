import contextlib
import json
import os
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import zmq

import flowgraphs
from blocks.formats import open_capture
from blocks.gnuradio.stream_messages import tag_header
from tests.blocks.formats.forms import encode, on_grid, read_all
from tests.blocks.gnuradio.peers import (
    PATIENCE,
    SYSTEM_PYTHON,
    free_endpoint,
    gnuradio,
    peer,
    require_gnuradio,
)
from txsim import PRESETS

SIGNAL = ["--preset", "short", "--antennas", 8]
LISTEN = ["listen", *SIGNAL, "--layout", "threads", "--lossless", "--report", "report.json"]
LISTEN += ["--idle-timeout", PATIENCE]
SLOT, FRAME = PRESETS["short"].waveform.slot_length, PRESETS["short"].waveform.frame_length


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


USRP = """
    samples = np.fromfile("sent.sigmf-data", np.complex64).reshape(-1, 8)
    samples = np.delete(samples, range({at}, {at} + {lost}), 0)

    def tags(offset, index):
        time = pmt.make_tuple(pmt.from_uint64(1767268800), pmt.from_double(0.25 + index / 1e5))
        values = dict(rx_time=time, rx_rate=pmt.from_double(1e5), rx_freq=pmt.from_double(868e6))
        return [
            gr.python_to_tag(dict(offset=offset, key=pmt.intern(key), value=value, srcid=pmt.intern("usrp")))
            for key, value in values.items()
        ]

    join, sink = blocks.streams_to_vector(8, 8), zeromq.push_sink(8, 8, "tcp://127.0.0.1:*", 100, True)
    for antenna, column in enumerate(samples.T):
        marks = tags(0, 0) + tags({at}, {at} + {lost})
        top.connect(blocks.vector_source_c(column.tolist(), False, 1, marks), (join, antenna))
    top.connect(join, sink)
    top.start()
    print(sink.last_endpoint().strip("\\0"))
    sys.stdin.read()
"""


def test_an_overflow_of_one_slot_in_gnu_radio_is_counted_and_recorded(urasdr, truth, tmp_path):
    at = FRAME + 3 * SLOT
    with gnuradio(USRP.format(at=at, lost=SLOT), tmp_path) as radio:
        endpoint = radio.stdout.readline().strip()
        live = urasdr(*LISTEN, endpoint, "--idle-timeout", 1, "--record", "saved.sigmf-meta")
    place = lambda message: (message["frame"], message["slot"], message["payload"])  # noqa: E731
    assert sorted(map(place, live.messages)) == sorted(
        place(sent) for sent in truth if place(sent)[:2] != (1, 3)
    )
    counters = json.loads(Path("report.json").read_text())["counters"]
    assert (counters["lost_samples"], counters["overflows"], counters["locks_lost"]) == (SLOT, 1, 0)

    saved = open_capture("saved.sigmf-meta")
    assert (saved.gaps, saved.sample_rate, saved.frequency, saved.warnings) == ([(at, SLOT)], 1e5, 868e6, [])
    assert saved.clock.iso(at) == f"2026-01-01T12:00:00.{250_000 + 10 * (at + SLOT)}Z"
    np.testing.assert_array_equal(
        read_all(saved), np.delete(read_all(open_capture("sent")), range(at, at + SLOT), 0)
    )
    again = urasdr("decode", "saved.sigmf-meta", "--layout", "threads")
    assert list(map(place, again.messages)) == list(map(place, live.messages))


def test_a_recording_follows_a_sender_that_restarts_and_keeps_its_integers(urasdr, truth):
    samples = on_grid(read_all(open_capture("sent.sigmf-meta")) / 16)
    runs = [(500, samples[: 2 * FRAME]), (0, samples[2 * FRAME :])]
    with pushing([tag_header(offset) + encode(run) for offset, run in runs]) as endpoint:
        options = ["--format", "sc16", "--frame-start", 500 + FRAME, "--idle-timeout", 0.2]
        urasdr(*LISTEN, endpoint, *options, "--record", "saved.sigmf-meta")
    saved = open_capture("saved.sigmf-meta")
    np.testing.assert_array_equal(read_all(saved), samples)
    assert (saved.sample_format, saved.metadata.frame_start) == ("ci16_le", FRAME)
    assert f"at sample {2 * FRAME:,}, so that is taken as a break" in saved.warnings[0]

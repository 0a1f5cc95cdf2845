"""The live source, against senders that the tests start on loopback."""

import contextlib
import socket
import struct
import threading
import tracemalloc

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from blocks.formats.pmt import UInt64
from blocks.formats.reading.limits import MAX_MESSAGE_BYTES
from blocks.gnuradio import GnuRadioSource, zmtp
from blocks.gnuradio.radio_tags import RadioTags
from blocks.gnuradio.stream_messages import Tag, tag_header
from tests.blocks.formats.forms import encode, noise
from tests.blocks.gnuradio.peers import free_endpoint, peer, until
from txsim._support.errors import InputError

SAMPLES = noise(300, 4)


def tagged(offset, samples=SAMPLES):
    return tag_header(offset, [Tag(offset, "rx_freq", 1e9)]) + samples.tobytes()


@contextlib.contextmanager
def sending(endpoint, messages, kind=zmq.PUSH):
    """Each message is a list of frames."""

    def send():
        if kind == zmq.XPUB:
            end.recv()  # the subscription
        for frames in messages:
            end.send_multipart(frames, copy=False)

    with peer(kind, hwm=8) as end:
        end.bind(endpoint)
        (thread := threading.Thread(target=send)).start()
        yield
        thread.join()


def receive(messages, count, kind=zmq.PUSH, antennas=4, endpoint=None, **options):
    source = GnuRadioSource(endpoint := endpoint or free_endpoint(), antennas, **options)
    with sending(endpoint, messages, kind), contextlib.closing(source.packets()) as packets:
        return until(packets, lambda given: len(given) == count), source.counters()


def test_offsets_show_what_was_lost_and_a_restart():
    packets, _ = receive([[tagged(offset)] for offset in (1000, 1300, 1700, 0)], 4)
    assert [packet.start for packet in packets] == [1000, 1300, 1700, 0]
    for packet in packets:
        np.testing.assert_array_equal(packet.samples, SAMPLES)
        assert packet.samples.flags.aligned and packet.samples.flags.writeable and packet.due > 0


def test_without_tags_samples_are_counted(tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('s')}/s"
    packets, _ = receive(
        [[encode(SAMPLES[:100])], [encode(SAMPLES[100:])]], 2, format="sc16", endpoint=endpoint
    )
    assert [packet.start for packet in packets] == [0, 100]
    np.testing.assert_array_equal(np.concatenate([packet.samples for packet in packets]), SAMPLES)


@pytest.mark.parametrize("key", ["ant1", None])
def test_one_key_is_followed_though_another_begins_like_it(key):
    messages = [[b"ant1", tagged(0)], [b"ant10", tagged(7)], [b"ant1", tagged(300)]]
    packets, counters = receive(messages, 2, zmq.XPUB, key=key)
    assert ([packet.start for packet in packets], counters["refused_messages"]) == ([0, 300], 1)


def test_a_sender_that_comes_late_and_goes_away_is_picked_up_again():
    source = GnuRadioSource(endpoint := free_endpoint(), 4)
    packets = source.packets()
    assert next(packets) is None
    for message in (tagged(0), SAMPLES.tobytes()):
        with sending(endpoint, [[message]]):
            (packet,) = until(packets, len)
        np.testing.assert_array_equal(packet.samples, SAMPLES)
    assert source.counters() == {"samples_read": 600, "refused_messages": 0, "connections": 2}


@pytest.mark.parametrize(("options", "frames", "total"), [({"idle_timeout": 0.05}, None, 300), ({}, 2, 200)])
def test_the_stream_ends_when_idle_or_after_its_frames(options, frames, total):
    source = GnuRadioSource(endpoint := free_endpoint(), 4, frame_length=100, **options)
    with sending(endpoint, [[tagged(0)]]):
        assert sum(len(packet.samples) for packet in source.packets(frames) if packet) == total


def test_ten_thousand_bad_messages_are_counted_while_the_stream_goes_on(caplog):
    huge, random = bytes(MAX_MESSAGE_BYTES + 32), np.random.default_rng(0)
    many_tags = struct.pack("<HBQQ", 0x5FF0, 1, 0, 2**60)
    bad = [
        [b""],
        [tagged(0)[:-3]],
        [tagged(0)[:25]],
        [tagged(2**63)],
        [b"\xf0\x5f\2" + tagged(0)[3:]],
        [b"x"] * 9,
    ]
    bad += [[many_tags + bytes(8) + b"\7" * 999], [b"key", tagged(0)], [SAMPLES.tobytes()]]

    def messages():
        for index in range(10_000):
            if index % 100 == 0:
                yield [tagged(3 * index)]
            if index % 1000 == 1:
                yield [huge] if index % 2000 == 1 else [huge[: 1 << 20]] * 40
            else:
                yield bad[index % 10] if index % 10 < len(bad) else [random.bytes(64)]
        yield [tagged(30_000)]

    tracemalloc.start()
    try:
        packets, counters = receive(messages(), 101)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [packet.start for packet in packets] == list(range(0, 30_001, 300))
    assert counters == {"samples_read": 30_300, "refused_messages": 10_000, "connections": 1}
    assert peak < MAX_MESSAGE_BYTES
    assert len(caplog.records) < 5


def test_a_wrong_antenna_count_is_shown_by_the_offsets(caplog):
    receive([[tagged(300 * index)] for index in range(4)], 4, antennas=2)
    assert "fit 4 antennas, not 2" in caplog.text


def test_a_wrong_format_is_pointed_out(caplog):
    receive([[encode(SAMPLES)]], 1)
    assert "looks like ci16_le" in caplog.text


def test_heartbeats_are_answered():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(b"\4\x0a\4PING\0\0abc" + b"\0\2hi")
        assert next(filter(None, zmtp.Connection(ours).messages())) == [b"hi"]
        assert theirs.recv(99) == b"\4\x08\4PONGabc"


@given(st.booleans(), st.lists(st.integers(0, 7) | st.integers(0, 255), max_size=80).map(bytes))
def test_any_bytes_on_the_wire_end_in_a_closed_connection(ready, data):
    greeting = (b"\xff" + bytes(8) + b"\x7f\3\1NULL").ljust(64, b"\0")
    ours, theirs = socket.socketpair()
    with ours, theirs, pytest.raises(ConnectionError):
        theirs.sendall(greeting + b"\4\x1a\5READY\x0bSocket-Type\0\0\0\4PUSH" * ready + data)
        theirs.shutdown(socket.SHUT_WR)
        connection = zmtp.Connection(ours)
        list(connection.shake_hands(b""))
        for frames in connection.messages():
            assert frames is None or len(frames) <= zmtp.MAX_FRAMES


def test_a_socket_that_sends_no_stream_is_named():
    with peer(zmq.REP) as end, pytest.raises(InputError, match="'REP', not PUSH or PUB"):
        end.bind(endpoint := free_endpoint())
        until(GnuRadioSource(endpoint, 4).packets(), len)


@pytest.mark.parametrize(
    ("endpoint", "words"),
    [("tcp://*:5555", "name its host"), ("udp://x", "not an address"), ("ipc://", "path")],
)
def test_a_bad_endpoint_is_refused_before_any_call(endpoint, words):
    with pytest.raises(InputError, match=words):
        GnuRadioSource(endpoint, 4)


def radio(offset, *tags):
    """A message whose tags are each (item, key, value). A time is given in seconds."""
    tags = [
        Tag(offset + item, key, (UInt64(value // 1), value % 1.0) if key == "rx_time" else value)
        for item, key, value in tags
    ]
    return [tag_header(offset, tags) + SAMPLES.tobytes()]


START = (0, "rx_time", 5.0), (0, "rx_rate", 1000.0), (0, "rx_freq", 868e6)


@pytest.mark.parametrize(
    ("messages", "options", "runs", "warning"),
    [
        ([radio(0, *START), radio(300, *[(100, "rx_time", 5.45)] * 4)], {}, [0, 300, 450], ""),
        ([radio(0, *START, (200, "rx_time", 5.2)), radio(300, (0, "rx_time", 5.3))], {}, [0, 200, 300], ""),
        ([radio(0, *START), radio(400, (0, "rx_time", 5.5)), radio(800)], {}, [0, 500, 900], ""),
        ([radio(0, *START), radio(300, (0, "rx_time", 6.4))], {"sample_rate": 250.0}, [0, 350], ""),
        ([radio(0, *START), radio(300, (0, "rx_time", 5.4)), radio(0, *START)], {}, [0, 400, 0], ""),
        ([radio(0, START[0]), radio(300, (0, "rx_time", 5.4))], {}, [0, 300], "give --sample-rate"),
        ([radio(0, *START), radio(300, (0, "rx_time", 1.0))], {}, [0, 300], "clock was set"),
        ([radio(0, *START), radio(300, (0, "rx_time", 1.8e9))], {}, [0, 300], "clock was set"),
        ([radio(900), radio(1200, *START)], {}, [900, 1200], "no rx_time before it"),
        ([radio(0, *START), radio(300, (0, "rx_freq", 915e6))], {}, [0, 300], "915,000,000 Hz at sample 300"),
        ([radio(0, (0, "rx_rate", "fast"), (0, ["rx_time"], 1), (999, "rx_time", 1.0))], {}, [0], ""),
    ],
    ids=[
        "overflow",
        "no loss",
        "and lost messages",
        "decimated",
        "restart",
        "no rate",
        "set back",
        "set to UTC",
        "joined late",
        "retune",
        "odd tags",
    ],
)
def test_a_radio_s_overflows_are_counted_from_its_times(messages, options, runs, warning, caplog):
    packets, counters = receive(messages, len(runs), **options)
    assert counters.get("tagged_breaks", 0) + counters.get("retunes", 0) == bool(warning)
    assert [packet.start for packet in packets] == runs
    np.testing.assert_array_equal(
        np.concatenate([each.samples for each in packets]), np.tile(SAMPLES, (len(messages), 1))
    )
    assert len(caplog.records) == bool(warning) and warning in caplog.text


def test_a_rate_that_a_decimator_left_unscaled_invents_no_loss(monkeypatch):
    warnings = []
    tags = RadioTags(None, lambda topic, text: warnings.append(text))
    times = {0: [Tag(0, "rx_time", (5, 0.0)), Tag(0, "rx_rate", 1200.0)], 2: [Tag(600, "rx_time", (7, 0.1))]}
    for second in range(3):
        monkeypatch.setattr("blocks.gnuradio.radio_tags.time.monotonic", lambda now=second: now)
        assert [start for start, _ in tags.place(300 * second, SAMPLES, times.get(second, []))] == [
            300 * second
        ]
    assert "give --sample-rate" in warnings[0]

import contextlib
import socket
import threading
import time

import msgpack
import numpy as np
import pytest
import zmq

from blocks.gnuradio import GnuRadioSink, GnuRadioSource, MessageSocketSink
from blocks.packets import DecodedSlot, Samples, SlotPosition
from blocks.runtime.transport.keys import generate_keys, read_keys
from tests.blocks.formats.forms import noise
from tests.blocks.gnuradio.peers import PATIENCE, free_endpoint, peer, until
from txsim._support.errors import InputError

SLOT = DecodedSlot(position=SlotPosition(frame=3, slot=1, sample=10240), payloads=["abc"], snr_db=[1.5])
MESSAGE = {"version": 1, "frame": 3, "slot": 1, "sample": 10240, "payload": "abc", "snr_db": 1.5}


def keep_sending(sink, done):
    deadline = time.monotonic() + PATIENCE
    while not done():
        assert time.monotonic() < deadline
        sink.work(SLOT)
        time.sleep(0.005)


def test_the_feed_loses_nothing_and_keeps_its_indices():
    samples, sink = noise(5000, 40), GnuRadioSink(endpoint := free_endpoint(), tags=True)
    (
        thread := threading.Thread(
            target=lambda: (sink.work(Samples(start=77, samples=samples)), sink.close())
        )
    ).start()
    packets = until(GnuRadioSource(endpoint, 40).packets(), lambda given: len(given) == 4)
    thread.join()
    assert [packet.start for packet in packets] == [77, 1715, 3353, 4991]
    np.testing.assert_array_equal(np.concatenate([packet.samples for packet in packets]), samples)


def test_a_feed_with_no_reader_can_be_stopped_and_counts_what_was_not_sent():
    with contextlib.closing(GnuRadioSink(free_endpoint())) as sink:
        threading.Timer(0.05, sink.interrupt).start()
        sink.work(Samples(start=0, samples=noise(100, 2)))
        assert sink.counters()["unsent_samples"] == 100


def test_messages_go_on_while_what_a_peer_sends_is_counted():
    sink = MessageSocketSink(endpoint := free_endpoint())
    with contextlib.closing(sink), peer(zmq.SUB, subscribe=b"") as reader, peer(zmq.XSUB, hwm=0) as talker:
        reader.connect(endpoint)
        talker.connect(endpoint)
        for _ in range(10_000):
            talker.send(b"not a subscription")
        with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as stranger:
            stranger.sendall(b"\xff" + bytes(8) + b"\x7f\3" + b"?" * 53)
            keep_sending(sink, lambda: sink.counters()["refused_messages"] >= 10_001 and reader.poll(0))
        assert msgpack.unpackb(reader.recv()) == MESSAGE


def test_with_keys_only_their_holder_gets_messages(tmp_path):
    generate_keys(tmp_path), generate_keys(tmp_path / "other")
    right = read_keys(tmp_path, "worker")
    wrong = type(right)(read_keys(tmp_path / "other", "worker").secret, right.peer)
    sink = MessageSocketSink(endpoint := free_endpoint(), keys=tmp_path)
    with (
        contextlib.closing(sink),
        peer(zmq.SUB, subscribe=b"") as holder,
        peer(zmq.SUB, subscribe=b"") as other,
    ):
        for keys, end in ((right, holder), (wrong, other)):
            keys.protect_client(end)
            end.connect(endpoint)
        keep_sending(sink, lambda: holder.poll(0) and sink.counters()["refused_messages"])
        assert msgpack.unpackb(holder.recv()) == MESSAGE
        assert not other.poll(0)


@pytest.mark.parametrize("sink", [GnuRadioSink, MessageSocketSink])
def test_binding_beyond_loopback_must_be_asked_for(sink, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("it tried to bind"))
    with pytest.raises(InputError, match="--insecure"):
        sink("tcp://*:5555")


def test_a_port_in_use_is_named():
    with (
        contextlib.closing(GnuRadioSink(endpoint := free_endpoint())),
        pytest.raises(InputError, match="in use"),
    ):
        MessageSocketSink(endpoint)

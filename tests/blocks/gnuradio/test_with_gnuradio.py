"""Samples, PDUs and files exchanged with real GNU Radio."""

import contextlib
import json

import numpy as np
import pytest

from blocks.formats import open_capture
from blocks.gnuradio import GnuRadioSink, GnuRadioSource, MessageSocketSink
from blocks.packets import DecodedSlot, Samples, SlotPosition
from tests.blocks.formats.forms import noise, read_all
from tests.blocks.gnuradio.peers import free_endpoint, gnuradio, until

SAMPLES = noise(3000, 4)
VECTORS = """
    def tag(offset, key, value):
        return gr.python_to_tag(dict(offset=offset, key=pmt.intern(key), value=value, srcid=pmt.PMT_F))

    def vectors(*tags, repeat=False):
        return blocks.vector_source_c(np.load("samples.npy").ravel().tolist(), repeat, 4, tags)

    def moment(seconds, fraction):
        return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))
"""


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "samples.npy", SAMPLES)
    return tmp_path


def test_samples_come_from_push_and_pub_sinks(folder):
    script = """
    rich = pmt.to_pmt({"list": [1, 2**40, None], "vector": np.arange(3, dtype=np.complex64), "z": 1j})
    tags = tag(0, "rx_time", moment(5, 0.5)), tag(1500, "rich", rich)
    sinks = [zeromq.push_sink(8, 4, "tcp://127.0.0.1:*", 100, passed, 4) for passed in (True, False)]
    sinks += [zeromq.pub_sink(8, 4, "tcp://127.0.0.1:*", 100, True, 4, key) for key in ("", "antennas")]
    for sink in sinks:
        top.connect(vectors(*tags, repeat=True), blocks.throttle(32, 1e5), sink)
    top.start()
    print(*[sink.last_endpoint().strip("\\0") for sink in sinks])
    sys.stdin.read()
    """
    with gnuradio(VECTORS + script, folder) as process:
        endpoints = process.stdout.readline().split()
        assert len(endpoints) == 4
        for endpoint in endpoints:
            source = GnuRadioSource(endpoint, 4)
            for packet in until(
                source.packets(), lambda given: sum(len(each.samples) for each in given) > 6000
            ):
                indices = packet.start + np.arange(len(packet.samples))
                np.testing.assert_array_equal(packet.samples, SAMPLES[indices % len(SAMPLES)])
            assert source.counters()["refused_messages"] == 0


def test_samples_and_pdus_go_to_gnu_radio(folder):
    feeds = [GnuRadioSink(plain := free_endpoint()), GnuRadioSink(with_tags := free_endpoint(), tags=True)]
    pdus = MessageSocketSink(messages := free_endpoint(), encoding="pdu", socket="push")
    script = f"""
    import json
    sinks, store = [blocks.vector_sink_c(4), blocks.vector_sink_c(4)], blocks.message_debug()
    top.connect(zeromq.pull_source(8, 4, "{plain}", 100, False), sinks[0])
    top.connect(zeromq.pull_source(8, 4, "{with_tags}", 100, True), sinks[1])
    top.msg_connect(zeromq.pull_msg_source("{messages}", 100), "out", store, "store")
    top.start()
    while not store.num_messages() or min(len(sink.data()) for sink in sinks) < {SAMPLES.size}:
        time.sleep(0.02)
    np.save("received.npy", [sink.data() for sink in sinks])
    pdu = store.get_message(0)
    print(json.dumps([pmt.is_pdu(pdu), pmt.to_python(pmt.car(pdu)), pmt.u8vector_elements(pmt.cdr(pdu))]))
    """
    with contextlib.ExitStack() as stack:
        for sink in (*feeds, pdus):
            stack.enter_context(contextlib.closing(sink))
        process = stack.enter_context(gnuradio(script, folder))
        for feed in feeds:
            feed.work(Samples(start=0, samples=SAMPLES))
        pdus.work(
            DecodedSlot(position=SlotPosition(frame=1, slot=2, sample=2**40), payloads=["abc"], snr_db=[1.5])
        )
        is_pdu, metadata, data = json.loads(process.stdout.readline())
    assert (is_pdu, data) == (True, [0x0A, 0xBC])
    assert metadata == {"version": 1, "frame": 1, "slot": 2, "sample": 2**40, "payload": "abc", "snr_db": 1.5}
    np.testing.assert_array_equal(np.load(folder / "received.npy"), [SAMPLES.ravel()] * 2)


def test_the_file_meta_sink_s_recordings_are_read_with_their_gaps(folder):
    script = """
    tags = tag(0, "rx_time", moment(1700000000, 0.5)), tag(0, "rx_freq", pmt.from_double(868e6))
    tags += (tag(1700, "rx_time", moment(1700000002, 0.25)),)
    note = tag(300, "note", pmt.PMT_T)
    cases = {"inline": (tags, 1, False), "detached": (tags, 1, True)}
    cases |= {"another tag": ((*tags, note), 1, False), "decimated": ((*tags, note), 0.25, False)}
    sinks = []
    for name, (marks, change, detached) in cases.items():
        settings = (1000.0 / change, change, blocks.GR_FILE_FLOAT, True, 700, pmt.make_dict(), detached)
        sinks.append(blocks.file_meta_sink(32, name, *settings))
        top.connect(vectors(*marks), sinks[-1])
    top.run()
    for sink in sinks:
        sink.close()
    """
    with gnuradio(VECTORS + script, folder) as process:
        assert process.wait() == 0
    for name in ("inline", "detached", "another tag", "decimated"):
        capture = open_capture(folder / name)
        np.testing.assert_array_equal(read_all(capture), SAMPLES)
        assert (capture.gaps, capture.warnings) == ([(1700, 50)], []), name
        assert (capture.sample_rate, capture.frequency) == (1000, 868e6)
        assert capture.clock.iso(1699) == "2023-11-14T22:13:22.199000Z"

import io
import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks import Collector, DecodedSlot, JsonLinesSink, TruthSink, Users
from blocks.formats import SampleClock
from blocks.messages import MessageFields, payload_text
from blocks.packets import SlotPosition
from txsim import OffsetRange, Waveform, read_truth

SLOT = DecodedSlot(
    position=SlotPosition(frame=3, slot=1, sample=77), payloads=["0a", "ff"], snr_db=[-1.234, 5]
)


def test_each_message_is_a_line_of_json():
    JsonLinesSink(stream := io.StringIO()).work(SLOT)
    assert [json.loads(line) for line in stream.getvalue().splitlines()] == [
        {"frame": 3, "slot": 1, "sample": 77, "payload": "0a", "snr_db": -1.23},
        {"frame": 3, "slot": 1, "sample": 77, "payload": "ff", "snr_db": 5},
    ]


def test_a_message_has_its_offsets_its_time_and_its_text():
    (clock := SampleClock(1e6)).stamp(0, 1_767_225_600 * 10**9)
    slot = replace(SLOT, payloads=["068c3a9", "ff"], carrier_offsets=[-0.00125, 0], timing_offsets=[3.5, 0])
    fields = MessageFields(clock=clock, text=True)
    assert fields.json(slot)[0] == (
        '{"frame": 3, "slot": 1, "sample": 77, "time": "2026-01-01T00:00:00.000077Z", "payload": "068c3a9", '
        '"snr_db": -1.23, "carrier_offset": -0.001250, "timing_offset": 3.500, "text": "hé"}'
    )
    assert "text" not in fields.records(slot)[1] and "text" not in MessageFields().records(slot)[0]


def test_offsets_that_a_block_has_left_out_of_step_are_not_given():
    slot = replace(SLOT, carrier_offsets=[0.1, 0.2, 0.3], timing_offsets=[1, 2, 3])
    assert MessageFields().json(slot) == MessageFields().json(SLOT)


@given(st.text(), st.booleans())
def test_any_text_comes_back_and_stays_one_printable_line(text, with_offsets):
    payload = f"{int.from_bytes(text.encode(), 'big'):025x}"
    offsets = [0.5] * with_offsets
    slot = replace(SLOT, payloads=[payload], snr_db=[1], carrier_offsets=offsets, timing_offsets=offsets)
    fields = MessageFields(text=True)
    [line] = fields.json(slot)
    assert payload_text(payload) == text.lstrip("\0")
    assert line.isprintable() and [json.loads(line)] == fields.records(slot)


@pytest.mark.parametrize(("before", "kept"), [(None, ""), ("", ""), ("old\n", "old\n"), ('{"cut', '{"cut\n')])
def test_appending_keeps_the_file_and_begins_on_a_new_line(tmp_path, before, kept):
    if before is not None:
        (tmp_path / "log").write_text(before)
    (sink := JsonLinesSink(tmp_path / "log", append=True)).work(SLOT)
    sink.close()
    assert (tmp_path / "log").read_text() == kept + "".join(
        f"{line}\n" for line in MessageFields().json(SLOT)
    )


def test_an_old_file_outlives_a_run_that_never_began_but_not_an_empty_one(tmp_path):
    (path := tmp_path / "old").write_text("kept")
    JsonLinesSink(path).close()
    assert path.read_text() == "kept"
    (sink := JsonLinesSink(path)).flush()
    sink.close()
    assert path.read_text() == ""


def test_the_truth_reads_back(tmp_path):
    [packet] = Users(Waveform(), 9, offsets=OffsetRange(carrier=0.002, timing=4)).packets(1)
    (sink := TruthSink(tmp_path / "truth")).work(packet)
    sink.close()
    sent = packet.transmission
    expected = [(0, slot, payload) for slot, payload in zip(sent.slots, sent.payloads, strict=True)]
    assert list(read_truth(tmp_path / "truth", 100)) == sorted(expected)
    for line in map(json.loads, (tmp_path / "truth").read_text().splitlines()):
        user = sent.payloads.index(line["payload"])
        assert line["carrier_offset"] == pytest.approx(sent.carrier_offsets[user], abs=1e-6)
        assert line["timing_offset"] == pytest.approx(sent.timing_offsets[user], abs=1e-3)


def test_the_collector_keeps_packets_in_order():
    collector = Collector()
    for packet in (*Users(Waveform()).packets(1), SLOT):
        collector.work(packet)
    assert (len(collector.packets), collector.payloads) == (2, ["0a", "ff"])

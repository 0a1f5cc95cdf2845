import io
import json

from blocks import Collector, DecodedSlot, JsonLinesSink, TruthSink, Users
from blocks.packets import SlotPosition
from txsim import Waveform, read_truth

SLOT = DecodedSlot(
    position=SlotPosition(frame=3, slot=1, sample=77), payloads=["0a", "ff"], snr_db=[-1.234, 5]
)


def test_each_message_is_a_line_of_json():
    JsonLinesSink(stream := io.StringIO()).work(SLOT)
    assert [json.loads(line) for line in stream.getvalue().splitlines()] == [
        {"frame": 3, "slot": 1, "sample": 77, "payload": "0a", "snr_db": -1.23},
        {"frame": 3, "slot": 1, "sample": 77, "payload": "ff", "snr_db": 5},
    ]


def test_an_old_file_outlives_a_run_that_never_began_but_not_an_empty_one(tmp_path):
    (path := tmp_path / "old").write_text("kept")
    JsonLinesSink(path).close()
    assert path.read_text() == "kept"
    (sink := JsonLinesSink(path)).flush()
    sink.close()
    assert path.read_text() == ""


def test_the_truth_reads_back(tmp_path):
    [packet] = Users(Waveform(), 9).packets(1)
    (sink := TruthSink(tmp_path / "truth")).work(packet)
    sink.close()
    sent = packet.transmission
    expected = [(0, slot, payload) for slot, payload in zip(sent.slots, sent.payloads, strict=True)]
    assert list(read_truth(tmp_path / "truth", 100)) == sorted(expected)


def test_the_collector_keeps_packets_in_order():
    collector = Collector()
    for packet in (*Users(Waveform()).packets(1), SLOT):
        collector.work(packet)
    assert (len(collector.packets), collector.payloads) == (2, ["0a", "ff"])

import json
import os
from itertools import islice

import numpy as np
import pytest
import sigmf

from blocks.captures import AnnotationSink, CaptureSource, SigmfSink
from blocks.formats import CaptureOptions, open_capture
from blocks.packets import DecodedSlot, SlotPosition
from tests.blocks.formats.forms import noise, read_all, save, sigmf_pair
from txsim._support.errors import InputError
from txsim.waveform import Waveform

SAMPLES = noise(1000, 2)


@pytest.fixture
def capture(tmp_path):
    """It has lost 50 samples before sample 400."""
    captures = [{"sample_start": 0}, {"sample_start": 400, "global_index": 450}]
    return open_capture(sigmf_pair(tmp_path, SAMPLES, captures=captures, urasdr_frame_start=7))


def spans(packets):
    return [(packet.start, packet.start + len(packet.samples)) for packet in packets]


def test_packets_end_on_the_grid_and_at_gaps(capture):
    source = CaptureSource(capture, chunk=300, offset=20)
    packets = list(source.packets())
    assert spans(packets) == [(0, 20), (20, 320), (320, 400), (450, 620), (620, 920), (920, 1050)]
    np.testing.assert_array_equal(np.concatenate([packet.samples for packet in packets]), SAMPLES)
    assert source.counters() == {"samples_read": 1000}


def test_a_loop_repeats_its_part_as_one_stream(capture):
    packets = list(islice(CaptureSource(capture, start=300, stop=500, loop=True).packets(), 5))
    assert spans(packets) == [(300, 400), (450, 550), (550, 650), (700, 800), (800, 900)]
    np.testing.assert_array_equal(packets[4].samples, SAMPLES[300:400])


@pytest.mark.parametrize(("frames", "end"), [(2, 210), (25, 2510)])
def test_a_run_of_frames_ends_with_the_last(capture, frames, end):
    source = CaptureSource(capture, offset=10, loop=True, frame_length=100)
    assert spans(source.packets(frames))[-1][1] == end


def test_an_idle_pipe_lets_the_graph_stop(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    packets = CaptureSource(open_capture(path, CaptureOptions(format="cf32", antennas=2))).packets()
    assert next(packets) is None
    path.write_bytes(SAMPLES.tobytes())
    np.testing.assert_array_equal(np.concatenate([packet.samples for packet in packets if packet]), SAMPLES)


def test_the_sink_keeps_samples_and_gaps(capture, tmp_path):
    sink = SigmfSink(tmp_path / "copy.sigmf-meta")
    for packet in CaptureSource(capture, chunk=128).packets():
        sink.work(packet)
    sink.close()
    copy = open_capture(tmp_path / "copy.sigmf-meta")
    np.testing.assert_array_equal(read_all(copy), SAMPLES)
    assert copy.gaps == capture.gaps


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [None, "npy"])
def test_annotations_go_in_a_new_and_valid_recording(form, capture, tmp_path):
    capture = open_capture(*save(form, tmp_path, SAMPLES)) if form else capture
    sink = AnnotationSink(
        path := tmp_path / "new.sigmf-meta", capture, Waveform(pilot_length=32, data_length=256)
    )
    sink.warm_up()
    for slot, payloads in enumerate([["a1", "b2"], [], ["c3"]]):
        sink.work(
            DecodedSlot(position=SlotPosition(frame=0, slot=slot, sample=350 * slot), payloads=payloads)
        )
    sink.close()

    reference = sigmf.fromfile(path)
    reference.validate()
    keys = ("core:sample_start", "core:sample_count", "urasdr:payloads")
    found = [[annotation[key] for key in keys] for annotation in reference.get_annotations()]
    assert found == [[0, 320, ["a1", "b2"]], [700, 300, ["c3"]]]
    copy = open_capture(path)
    np.testing.assert_array_equal(read_all(copy), SAMPLES)
    assert (copy.gaps, copy.metadata.frame_start) == (list(capture.gaps), capture.metadata.frame_start)
    assert copy.metadata.waveform.slot_length == 320


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("valid", [True, False])
def test_the_source_s_own_notes_are_kept_if_they_are_valid(valid, tmp_path):
    when = "2024-05-01T12:00:00Z"
    extra = {} if valid else {"undeclared_key": 1}
    meta = sigmf_pair(
        tmp_path,
        SAMPLES,
        captures=[{"sample_start": 900, "datetime": when}],
        core_offset=900,
        core_hw="B210",
        **extra,
    )
    notes = [{"core:sample_start": 1100, "core:label": "a car passes"}]
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"annotations": notes}))
    sink = AnnotationSink(tmp_path / "new", open_capture(meta), Waveform())
    for sample in (300, 100):
        sink.work(DecodedSlot(position=SlotPosition(frame=0, slot=0, sample=sample), payloads=["a1"]))
    sink.close()

    copy = sigmf.fromfile(tmp_path / "new.sigmf-meta")
    copy.validate()
    starts = [annotation["core:sample_start"] for annotation in copy.get_annotations()]
    found = starts, copy.get_global_field("core:hw"), copy.get_captures()[0].get("core:datetime")
    assert found == (([100, 200, 300], "B210", when) if valid else ([100, 300], None, None))


def test_annotations_never_overwrite_the_capture(capture, tmp_path):
    (tmp_path / "alias.sigmf-data").symlink_to(tmp_path / "rec.sigmf-data")
    for name in ("rec.sigmf-meta", "alias"):
        with pytest.raises(InputError, match="part of the capture"):
            AnnotationSink(tmp_path / name, capture, Waveform())

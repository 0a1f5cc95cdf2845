import numpy as np
import pytest

from blocks import DecodedSlot
from blocks.outputs import EstimatesSink, estimates
from blocks.packets import SlotPosition
from txsim import InputError


def slot(frame, count, antennas=3):
    numbers = frame + np.arange(count) / 8
    return DecodedSlot(
        position=SlotPosition(frame=frame, slot=1, sample=2**40 + frame),
        payloads=[f"{frame:03x}{user:02x}" for user in range(count)],
        snr_db=list(numbers),
        carrier_offsets=list(numbers / 2),
        timing_offsets=list(-numbers),
        channels=(numbers[:, None] + 1j * np.arange(antennas)).astype(np.complex64),
    )


def test_the_arrays_have_a_row_for_each_message(tmp_path, monkeypatch):
    monkeypatch.setattr(estimates, "_BYTES_AT_ONCE", 100)
    sink, slots = EstimatesSink(tmp_path / "saved"), [slot(0, 2), slot(1, 0), slot(2, 1)]
    slots[2].carrier_offsets = []
    for packet in slots:
        sink.work(packet)
    sink.close()
    sink.close()
    np.testing.assert_equal(
        dict(np.load(tmp_path / "saved")),
        {
            "version": 1,
            "channel": np.concatenate([packet.channels for packet in slots]),
            "frame": [0, 0, 2],
            "slot": [1, 1, 1],
            "sample": [2**40, 2**40, 2**40 + 2],
            "payload": ["00000", "00001", "00200"],
            "snr_db": [0, 0.125, 2],
            "carrier_offset": [0, 0.0625, np.nan],
            "timing_offset": [0, -0.125, np.nan],
        },
    )
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_an_old_file_outlives_a_run_that_never_began_but_not_an_empty_one(tmp_path):
    (path := tmp_path / "old.npz").write_text("kept")
    EstimatesSink(path).close()
    assert path.read_text() == "kept"
    (sink := EstimatesSink(path)).flush()
    sink.close()
    assert np.load(path)["channel"].shape == (0, 0)


def test_a_slot_without_estimates_is_refused(tmp_path):
    (packet := slot(0, 1)).channels = None
    with pytest.raises(InputError, match="estimates=True"):
        EstimatesSink(tmp_path / "saved").work(packet)

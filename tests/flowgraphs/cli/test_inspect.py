import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import hadamard

from tests.blocks.formats.forms import sigmf_pair


def gaussian(length, antennas):
    return np.random.default_rng(0).normal(0, 0.05, (length, antennas, 2)) @ [1, 1j]


def test_it_finds_the_timing_the_gap_and_the_dead_antenna(urasdr):
    faults = ["--start", 100, "--carrier-offset", 0.004, "--dead-antennas", 1, "--gap", "6000:250"]
    urasdr(
        "simulate", "a$b^{$.sigmf-meta", "--antennas", 8, "--users", 15, "--ebn0", 6, "--frames", 3, *faults
    )
    found = json.loads(urasdr("inspect", "a$b^{$.sigmf-data", "--json").out)
    assert (found["antennas"], found["gaps"]) == (8, [{"sample": 6000, "lost": 250}])
    assert found["signal_found"] and found["timing"]["slot_start"] == pytest.approx(100, abs=0.5)
    assert found["timing"]["carrier_offset"] == pytest.approx(0.004, abs=0.001)
    assert sum(level["dead"] for level in found["levels"]) == 1
    assert Path("a$b^{$-inspect.png").read_bytes().startswith(b"\x89PNG")


def test_levels_clipping_and_invalid_samples(urasdr, tmp_path):
    samples = gaussian(5000, 4)
    samples[:, 1] = samples[:, 1].real.clip(-0.1, 0.1) + 1j * samples[:, 1].imag.clip(-0.1, 0.1)
    samples[:, 2] += 0.1
    samples[10:17, 3] = np.nan
    found = json.loads(
        urasdr("inspect", sigmf_pair(tmp_path, samples, "cf32_le"), "--json", "--no-picture").out
    )
    levels = found["levels"]
    assert [levels[m]["level_db"] for m in (0, 2, 3)] == pytest.approx([10 * np.log10(0.005)] * 3, abs=0.2)
    assert levels[2]["dc_db"] == pytest.approx(-20, abs=0.2)
    # 4.6% of I and of Q pass two standard deviations.
    assert [level["clipped"] for level in levels] == [0, pytest.approx(460, rel=0.15), 0, 0]
    assert [level["invalid"] for level in levels] == [0, 0, 0, 7]
    assert not found["signal_found"]


def test_it_finds_a_signal_beside_a_carrier_and_speaks_in_hertz(urasdr):
    radio = ["--sample-rate", "1M", "--symbol-rate", "100k", "--frequency", "868M", "--start", 300]
    faults = ["--carrier-offset", 2.17, "--swap-iq", "--neighbour", "50:100k"]
    urasdr(
        "simulate", "a.sigmf-meta", "--antennas", 4, "--users", 6, "--ebn0", 8, "--frames", 2, *radio, *faults
    )
    found = json.loads(urasdr("inspect", "a.sigmf-meta", "--json", "--no-picture").out)
    assert found["timing"]["slot_start"] == pytest.approx(3000, abs=2) and found["timing"]["inverted"]
    assert found["timing"]["carrier_offset_hz"] == pytest.approx(-217_000, abs=20)
    assert not any(level["clipped"] for level in found["levels"])
    text = urasdr("inspect", "a.sigmf-meta", "--tune", "-200k", "--no-picture").out
    assert "Hz (-19.6 ppm), and I and Q exchanged" in text


def test_pilots_with_no_message_do_not_fit(urasdr, tmp_path):
    rows = hadamard(256)[[37, 201]].ravel()
    slot = np.concatenate([rows, np.zeros(512)])[:, None] * np.ones(2)
    result = urasdr(
        "inspect",
        sigmf_pair(tmp_path, gaussian(6144, 2) + 0.05 * np.tile(slot, (6, 1)), "cf32_le"),
        "--no-picture",
    )
    assert "something like pilots" in result.out and "pilots fit" not in result.out


@pytest.mark.parametrize("options", [[], ["--symbol-rate", "160k"]])
def test_another_waveform_from_the_air_does_not_fit(urasdr, captures, options):
    result = urasdr("inspect", captures / "air" / "nb-iot.sigmf-meta", "--json", "--no-picture", *options)
    assert not json.loads(result.out)["signal_found"]


def test_a_short_silent_and_changed_capture_is_still_described(urasdr, tmp_path):
    result = urasdr(
        "inspect", sigmf_pair(tmp_path, np.zeros((9, 2), complex), core_sha512="AB" * 64), "--out", "a.svg"
    )
    assert result.status == 0 and result.out.count("dead") == 2 and "not searched for" in result.out
    assert "does not match its core:sha512" in result.err


def test_the_picture_never_overwrites_the_capture(urasdr, tmp_path):
    Path("a.png").symlink_to(sigmf_pair(tmp_path, gaussian(100, 1)).with_suffix(".sigmf-data"))
    result = urasdr("inspect", "rec.sigmf-meta", "--out", "a.png")
    assert result.status == 2 and "would overwrite" in result.err

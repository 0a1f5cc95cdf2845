"""`decode` on recordings with the marks that recorders leave, and with settings in hertz."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer import BadParameter

from blocks.formats import open_capture
from flowgraphs.cli.options import OffsetOptions, TimingOptions
from flowgraphs.cli.options.units import hertz
from tests.blocks.formats.forms import read_all, sigmf_pair, write
from txsim import PRESETS, OffsetRange

SIGNAL = ["--preset", "short", "--antennas", 8]
DECODE = ["decode", "--preset", "short", "--layout", "threads", "--report", "report.json"]
SLOT, FRAME = PRESETS["short"].waveform.slot_length, PRESETS["short"].waveform.frame_length
NOON = datetime(2026, 1, 1, 12)


def simulated(urasdr, *options):
    """The samples of two frames, and the payloads in them."""
    urasdr("simulate", "sent.sigmf-meta", *SIGNAL, "--users", 32, "--ebn0", 10, "--frames", 2, *options)
    truth = [json.loads(line) for line in Path("sent.truth.jsonl").read_text().splitlines()]
    return read_all(open_capture("sent.sigmf-meta")), truth


def payloads(messages):
    return {message["payload"] for message in messages}


def counters():
    return json.loads(Path("report.json").read_text())["counters"]


@pytest.mark.parametrize(
    ("lost", "implied", "counted", "is_break"),
    [(250, 250, 250, False), (SLOT, SLOT, SLOT, False), (0, 37, 0, False), (250, 290, 0, True)],
    ids=["right", "one slot", "a host's jitter", "wrong"],
)
def test_a_gap_in_time_counts_only_if_the_signal_bears_it_out(
    lost, implied, counted, is_break, urasdr, tmp_path
):
    samples, truth = simulated(urasdr)
    times = [NOON + timedelta(microseconds=10 * index) for index in (0, FRAME + implied)]
    captures = [
        {"sample_start": start, "datetime": time.isoformat(timespec="microseconds") + "Z"}
        for start, time in zip((0, FRAME), times, strict=True)
    ]
    kept = np.delete(samples, range(FRAME, FRAME + lost), 0)
    result = urasdr(*DECODE, sigmf_pair(tmp_path, kept, "cf32_le", captures=captures, core_sample_rate=1e5))
    untouched = [sent for sent in truth if (sent["frame"], sent["slot"]) not in [(1, 0), (1, 1)] or not lost]
    assert payloads(untouched) <= payloads(result.messages) <= payloads(truth)
    assert (counters()["lost_samples"], counters()["locks_lost"]) == (counted, is_break)
    assert ("break of unknown length" in result.err) == is_break


def test_a_weak_signal_of_24_bits_in_ci32_is_decoded(urasdr, tmp_path):
    samples, truth = simulated(urasdr)
    data = np.rint(samples.view(np.float32) * 100 / samples.std()).astype("<i4").tobytes()
    result = urasdr(*DECODE, sigmf_pair(tmp_path, samples, "ci32_le", data=data))
    assert payloads(result.messages) == payloads(truth) and "warning" not in result.err


def test_the_symbol_rate_and_a_file_s_name_give_the_samples_a_symbol(urasdr, tmp_path):
    samples, truth = simulated(urasdr, "--samples-per-symbol", 2.5)
    path = write(tmp_path / "g001_868M_250k.cf32", samples.tobytes())
    result = urasdr(*DECODE, path, "--antennas", 8, "--symbol-rate", "100k")
    assert payloads(result.messages) == payloads(truth)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--symbol-rate", "100k"], "give --sample-rate"),
        (["--symbol-rate", "fast"], "such as 250000, 100k or 2.4M"),
        (["--sample-rate", "-1M"], "positive"),
        (["--sample-rate", "50k", "--symbol-rate", "100k"], "less than one sample a symbol"),
        (["--sample-rate", "110k", "--symbol-rate", "100k"], "1 + the roll-off"),
        (["--sample-rate", "1M", "--symbol-rate", "100k", "--samples-per-symbol", 4], "give 10 samples"),
        (["--tune", "10k"], "give --sample-rate"),
        (["--sample-rate", "1M", "--tune", "868M"], "within ±500,000 Hz"),
        (["--user-timing-offset", -1], "0 or more"),
    ],
)
def test_settings_that_cannot_hold_are_named(options, words, urasdr, tmp_path):
    result = urasdr(*DECODE, sigmf_pair(tmp_path, np.zeros((9, 1), np.complex64)), *options)
    assert result.status == 2 and words in result.err


def test_options_override_the_stated_ranges_one_by_one(tmp_path):
    samples = np.zeros((9, 1), np.complex64)
    stated = open_capture(
        sigmf_pair(tmp_path, samples, urasdr_user_carrier_offset=0.002, urasdr_user_timing_offset=40)
    )
    timing = TimingOptions().of(stated, OffsetOptions(user_carrier_offset=0))
    assert (
        timing.user_offsets == OffsetRange(timing=40)
        and "only ±0 of the symbol rate and ±16" in timing.warnings[0]
    )
    unstated = open_capture(sigmf_pair(tmp_path, samples))
    assert TimingOptions().of(unstated, OffsetOptions()).user_offsets is None
    assert TimingOptions().of(unstated, OffsetOptions(user_timing_offset=0)).user_offsets == OffsetRange()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("100k", 1e5),
        ("2.4M", 2.4e6),
        ("-25 kHz", -25e3),
        ("1e5", 1e5),
        ("2.048Msps", 2048000),
        ("+.8683g", 868.3e6),
    ],
)
def test_hertz_are_read_as_people_write_them(text, value):
    assert hertz(text) == value


@given(st.text("0123456789.e+-kMGHz nafi\n", max_size=8))
def test_any_text_is_a_finite_frequency_or_is_refused(text):
    try:
        assert np.isfinite(hertz(text))
    except BadParameter as error:
        assert "such as" in str(error)


@pytest.mark.parametrize(
    ("names", "lost", "least"),
    [
        (["part0.sigmf-meta", "part1.sigmf-meta"], 0, 90),
        (["overflow.sigmf-meta"], 1000, 85),
        (["other-tag.dat"], 1000, 85),
        (["relative-rate.dat"], 0, 90),
        (["calibration.iqf"], 1024, 85),
    ],
)
def test_the_reference_recordings_are_read_rightly_and_keep_their_lock(names, lost, least, urasdr, captures):
    paths = [captures / "recorders" / name for name in names]
    capture = open_capture(paths)
    assert (capture.antennas, capture.sample_rate, capture.length + lost) == (5, 1e5, 30_720)
    truth = captures / "recorders" / "recorders.truth.jsonl"
    urasdr("decode", *paths, "--layout", "threads", "--truth", truth, "--report", "report.json")
    report = json.loads(Path("report.json").read_text())
    assert (counters()["lost_samples"], counters()["locks_lost"]) == (lost, 0)
    assert report["false"] == 0 and report["sent"] - report["missed"] >= least

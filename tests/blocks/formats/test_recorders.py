"""Gaps, parts, times and settings, as recorders really mark them."""

import json
import struct

import h5py
import numpy as np
import pytest

from blocks.formats import CaptureOptions, open_capture, pmt
from tests.blocks.formats import forms
from tests.blocks.formats.forms import (
    chunk,
    encode,
    kraken_frame,
    meta_header,
    noise,
    read_all,
    sigmf_pair,
    wav_format,
    write,
)
from txsim._support.errors import InputError

SAMPLES = noise(1500, 4)
NOON = "2026-01-01T12:00:"


def timed(folder, *segments, name="rec", samples=SAMPLES, **top):
    """At 1,000 samples a second. Each segment is its first sample and its seconds after noon."""
    captures = [{"sample_start": start, "datetime": f"{NOON}{seconds}Z"} for start, seconds in segments]
    return sigmf_pair(folder, samples, name=name, captures=captures, core_sample_rate=1000, **top)


@pytest.mark.parametrize(
    ("segments", "gaps", "warning"),
    [
        ([(0, "00.0"), (500, "00.625000")], [(500, 125)], ""),
        ([(0, "00.000"), (500, "00.600"), (900, "01.000"), (1000, "01.150")], [(500, 100), (1000, 50)], ""),
        ([(0, "00.25"), (500, "00.25"), (1000, "00.25")], [], ""),
        ([(0, "00.0"), (300, "00.0"), (1000, "01.040")], [(1000, 40)], ""),
        ([(0, "00"), (700, "01"), (1400, "02")], [], ""),
        ([(0, "00"), (700, "05")], [(700, 4300)], ""),
        ([(0, "01.000"), (500, "01.200")], [], "does not fit the samples at sample 500"),
    ],
    ids=["overflow", "two", "repeated", "repeated, then real", "to the second", "seconds lost", "set back"],
)
def test_sigmf_times_imply_gaps(segments, gaps, warning, tmp_path):
    capture = open_capture(timed(tmp_path, *segments))
    assert (capture.gaps, capture.estimated_gaps) == (gaps, {sample for sample, _ in gaps})
    assert len(capture.warnings) == bool(warning) and warning in "".join(capture.warnings)


def test_a_global_index_overrules_the_times(tmp_path):
    captures = [
        {"sample_start": 0, "global_index": 0, "datetime": NOON + "00.000Z"},
        {"sample_start": 500, "global_index": 530, "datetime": NOON + "00.900Z"},
    ]
    capture = open_capture(sigmf_pair(tmp_path, SAMPLES, captures=captures, core_sample_rate=1000))
    assert (capture.gaps, capture.estimated_gaps) == ([(500, 30)], set())


def test_a_sample_s_time_counts_what_was_lost(tmp_path):
    captures = [
        {"sample_start": 0, "datetime": NOON + "00.123456789Z"},
        {"sample_start": 9, "global_index": 2009},
    ]
    path = sigmf_pair(tmp_path, SAMPLES, captures=captures)
    assert open_capture(path).clock.iso(0) is None
    clock = open_capture(path, CaptureOptions(sample_rate=1000)).clock
    assert [clock.iso(sample) for sample in (8, 9)] == [NOON + "00.131457Z", NOON + "02.132457Z"]


def test_antennas_keep_a_gap_in_time_only_if_they_agree_on_it(tmp_path):
    def antennas(*seconds):
        columns = np.hsplit(SAMPLES, 2)
        return open_capture(
            [
                timed(tmp_path, (0, "00.000"), (500, seconds[m]), name=f"a{m}", samples=columns[m])
                for m in (0, 1)
            ]
        )

    capture = antennas("00.600", "00.600")
    assert (capture.gaps, capture.estimated_gaps, capture.warnings) == ([(500, 100)], {500}, [])
    assert capture.clock.iso(501) == NOON + "00.601000Z"
    capture = antennas("00.600", "00.603")
    assert capture.gaps == [] and "disagree" in capture.warnings[0]
    np.testing.assert_array_equal(read_all(capture), SAMPLES)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("collected", [False, True])
def test_parts_of_each_antenna_are_joined_by_their_offsets(absolute, collected, tmp_path):
    paths = [
        sigmf_pair(
            tmp_path,
            SAMPLES[first:stop, 2 * m : 2 * m + 2],
            name=f"ant{m}-{9999 - first}",
            captures=[{"sample_start": first * absolute}],
            core_offset=first,
            **({"urasdr_frame_start": 7} if first == 1000 else {}),
        )
        for m in (0, 1)
        for first, stop in [(0, 400), (400, 900), (1000, 1500)]
    ]
    capture = open_capture(forms.collection_of(tmp_path, paths) if collected else paths)
    np.testing.assert_array_equal(read_all(capture), np.delete(SAMPLES, range(900, 1000), 0))
    assert (capture.gaps, capture.warnings, capture.metadata.frame_start) == ([(900, 100)], [], 907)


def test_parts_must_have_the_same_antennas(tmp_path):
    paths = [sigmf_pair(tmp_path, SAMPLES[:, :m], name=f"p{m}", core_offset=1500 * m) for m in (1, 2)]
    with pytest.raises(InputError, match="different numbers of antennas"):
        open_capture(paths)


def timed_wav(path, samples, start, stop, frequency=868_000_000):
    """At 48,000 samples a second, from and to so many milliseconds after noon."""
    times = [struct.pack("<8H", 2026, 1, 4, 1, 12, 0, *divmod(moment, 1000)) for moment in (start, stop)]
    auxi = chunk(b"auxi", b"".join(times) + struct.pack("<I", frequency))
    return write(
        path, b"RIFF\0\0\0\0WAVE" + wav_format(samples.shape[1]) + auxi + chunk(b"data", encode(samples))
    )


@pytest.mark.parametrize(
    ("times", "gaps"),
    [((0, 10, 10, 31), []), ((0, 1000, 1000, 2000), []), ((0, 10, 5010, 5031), [(480, 240_000)])],
)
def test_wav_files_whose_times_follow_are_parts(times, gaps, tmp_path):
    first = timed_wav(tmp_path / "b.wav", SAMPLES[:480], *times[:2])
    capture = open_capture([first, timed_wav(tmp_path / "a.wav", SAMPLES[480:], *times[2:])])
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.warnings) == (gaps, [])
    assert capture.clock.iso(960) == NOON + ("05.020000Z" if gaps else "00.020000Z")


def test_wav_files_of_one_moment_are_antennas_and_must_share_a_frequency(tmp_path):
    paths = [
        timed_wav(tmp_path / f"{m}.wav", SAMPLES[:, [m]], 0, 31, 868_000_000 + 500 * (m == 2))
        for m in range(4)
    ]
    capture = open_capture(paths)
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    (warning,) = capture.warnings
    assert "different frequencies" in warning and "2.wav is at 868,000,500 Hz" in warning


def test_a_retune_is_reported(tmp_path):
    captures = [{"sample_start": at, "frequency": hz} for at, hz in [(0, 868e6), (9, 868e6), (700, 915e6)]]
    parts = [
        timed_wav(tmp_path / f"{n}.wav", SAMPLES[:700], 15 * n, 15 * n + 15, hz)
        for n, hz in enumerate([868_000_000, 915_000_000])
    ]
    for paths in (sigmf_pair(tmp_path, SAMPLES, captures=captures), parts):
        capture = open_capture(paths)
        assert capture.frequency == 868e6
        assert capture.warnings[0].endswith("retuned from 868,000,000 to 915,000,000 Hz at sample 700")


def file_meta(folder, lengths, times, **changes):
    parts = np.split(SAMPLES, np.cumsum(lengths)[:-1])
    data = [
        meta_header(part, time, **changes) + part.tobytes() for part, time in zip(parts, times, strict=True)
    ]
    return open_capture(write(folder / "rec.dat", b"".join(data)))


@pytest.mark.parametrize(
    ("lengths", "times", "gaps", "rate"),
    [
        ([100, 500, 500, 400], [5, 5, 5.5, 6.125], [(1100, 25)], 1000),
        ([100, 200, 500, 700], [5, 5, 5, 5.8], [], 1000),
        ([500, 500, 500], [5, 7, 9], [], 250),
        ([400, 400, 100, 400, 200], [5, 5.2, 5.4, 5.5, 5.7], [(900, 100)], 2000),
        ([500, 500, 500], [5, 5.5, 7], [(1000, 1000)], 1000),
    ],
    ids=[
        "another tag",
        "other tags, then a real time",
        "decimated",
        "interpolated, with a gap",
        "gap when full",
    ],
)
def test_file_meta_times_are_read_as_the_sink_writes_them(lengths, times, gaps, rate, tmp_path):
    capture = file_meta(tmp_path, lengths, map(float, times))
    assert (capture.gaps, capture.sample_rate, capture.warnings) == (gaps, rate, [])
    assert capture.clock.iso(0) is None  # the radio's clock was never set


def test_a_file_meta_clock_that_is_set_loses_nothing(tmp_path):
    capture = file_meta(tmp_path, [500, 1000], [5.0, 1767268800.5])
    assert capture.gaps == [] and "set anew at sample 500" in capture.warnings[0]
    assert capture.clock.iso(750) == NOON + "00.750000Z"


def test_a_file_meta_retune_is_reported(tmp_path):
    retuned = meta_header(SAMPLES, 1.5).replace(pmt.serialize(915e6), pmt.serialize(868e6))
    data = meta_header(SAMPLES, 0.0) + SAMPLES.tobytes() + retuned + SAMPLES.tobytes()
    assert "to 868,000,000 Hz at sample 1,500" in open_capture(write(tmp_path / "a", data)).warnings[0]


@pytest.mark.parametrize("first_block", [3, 2**32 - 6])
def test_kraken_s_gaps_follow_from_the_block_index(first_block, tmp_path):
    a, b, c, d, e = np.split(SAMPLES, 5)
    # A dummy and a calibration frame last a block each. Later a data frame is dropped before it is numbered.
    frames = [(a, 0, 0), (b, 0, 4), (a[:0], 1, 5), (a[:9], 3, 6), (c, 0, 10), (d, 0, 14), (e, 0, 22)]
    data = [
        kraken_frame(samples, number, kind, synchronised=number, block=(first_block + block) % 2**32)
        for number, (samples, kind, block) in enumerate(frames)
    ]
    capture = open_capture(write(tmp_path / "a", b"".join(data)))
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.sample_rate, capture.frequency) == ([(600, 150), (1200, 300)], 4e5, 433e6)
    assert "2 calibration" in capture.warnings[0] and "synchronised" in capture.warnings[1]


@pytest.mark.parametrize("joined", [False, True])
def test_heimdall_s_padding_is_no_damage(joined, tmp_path):
    frames = [kraken_frame(part, number) + bytes(262_144) for number, part in enumerate(np.split(SAMPLES, 3))]
    frames = [b"".join(frames)] if joined else frames
    capture = open_capture([write(tmp_path / f"{number}.iqf", frame) for number, frame in enumerate(frames)])
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.warnings) == ([], [])


@pytest.mark.parametrize(
    ("frames", "chunks"), [(200_000, (1, 1, 1, 1, 100)), (40, (8, 2, 1, 2, 100)), (40, None)]
)
def test_renew_s_cells_are_antennas_and_its_unwritten_frames_are_left_out(frames, chunks, tmp_path):
    values = forms.components(SAMPLES.reshape(10, 3, 50, 2, 2).transpose(0, 3, 1, 4, 2), "ci16_be")
    with h5py.File(path := tmp_path / "trace.hdf5", "w") as file:
        file.create_dataset("Data/Pilot_Samples", (frames, 2, 3, 2, 100), ">i2", chunks=True)
        data = file.create_dataset("Data/UplinkData", (frames, 2, 3, 2, 100), ">i2", chunks=chunks)
        data[1:5], data[6:12] = np.split(values.reshape(10, 2, 3, 2, 100), [4])
        file["Data"].attrs.update(RATE=[5e6], FREQ=3.6e9)
    capture = open_capture(path)
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.warnings) == ([(600, 150)], [])
    assert (capture.sample_rate, capture.frequency) == (5e6, 3.6e9)
    with pytest.raises(InputError, match="only zeros"):
        open_capture(path, CaptureOptions(variable="Data/Pilot_Samples"))


@pytest.mark.parametrize(
    ("name", "datatype", "frequency", "rate", "time"),
    [
        ("gqrx_20260101_120007_868100000_2400000_fc.raw", "cf32", 868.1e6, 2.4e6, NOON + "07.000000Z"),
        ("g001_433.92M_250k.cu8", "cu8", 433.92e6, 250e3, None),
        ("G002_868.3M_2.048M.CS16", "ci16", 868.3e6, 2.048e6, None),
    ],
)
def test_a_name_can_state_the_settings(name, datatype, frequency, rate, time, tmp_path):
    path = write(tmp_path / name, encode(SAMPLES[:, :1], datatype))
    capture = open_capture(path, CaptureOptions(usual_antennas=50))
    np.testing.assert_array_equal(read_all(capture), SAMPLES[:, :1])
    assert (capture.frequency, capture.sample_rate, capture.clock.iso(0)) == (frequency, rate, time)
    assert capture.warnings == []
    capture = open_capture(path, CaptureOptions(sample_rate=1e5, frequency=1e9))
    assert (capture.frequency, capture.sample_rate) == (1e9, 1e5)


@pytest.mark.parametrize("value", [1767268800, 1.7672688e12, "yesterday", {}])
def test_an_odd_time_or_frequency_does_not_stop_the_samples(value, tmp_path):
    captures = [{"sample_start": 0, "datetime": value, "frequency": "868 MHz"}]
    capture = open_capture(
        sigmf_pair(tmp_path, SAMPLES, captures=captures, core_sample_rate=1, core_version=1.0)
    )
    assert (capture.length, capture.clock.iso(0), capture.frequency) == (1500, None, None)
    assert "core:datetime" in capture.warnings[0]


@pytest.mark.parametrize("level", [2**6, 2**12, 2**16, 2**20])
def test_24_bits_in_ci32_are_read(level, tmp_path):
    values = np.random.default_rng(0).normal(0, level, (1500, 8)).astype("<i4")
    capture = open_capture(sigmf_pair(tmp_path, SAMPLES, "ci32_le", data=values.tobytes()))
    np.testing.assert_array_equal(read_all(capture).view(np.float32) * 2.0**31, values)
    assert capture.warnings == []


@pytest.mark.parametrize("form", ["sigmf ci16_le", "collection", "file meta detached", "wav ci16", "npy"])
def test_extensions_may_be_in_capitals(form, tmp_path):
    path, _ = forms.save(form, tmp_path, SAMPLES)

    def in_capitals(file):
        stem, dot, extensions = file.name.partition(".")
        return file.with_name(stem + dot + extensions.upper())

    for file in list(tmp_path.iterdir()):
        file.rename(in_capitals(file))
    for name in [in_capitals(path), *tmp_path.glob("rec.*-DATA")]:
        np.testing.assert_array_equal(read_all(open_capture(name)), SAMPLES)


@pytest.mark.parametrize(
    ("author", "encoding"), [("José", "cp1252"), ("Ђорђе", "cp1251"), ("能勢", "shift_jis")]
)
def test_metadata_may_be_in_a_legacy_code_page(author, encoding, tmp_path):
    path = sigmf_pair(tmp_path, SAMPLES, core_author=author)
    path.write_bytes(json.dumps(json.loads(path.read_text()), ensure_ascii=False).encode(encoding))
    assert open_capture(path).length == 1500

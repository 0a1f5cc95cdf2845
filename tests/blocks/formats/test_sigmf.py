"""SigMF's corners, its limits, and what we write."""

import gzip
import io
import json
import os
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks.formats import CaptureOptions, SigmfWriter, SignalMetadata, open_capture, write_sigmf
from blocks.formats.reading.limits import MAX_METADATA_BYTES
from tests.blocks.formats.forms import collection_of, noise, read_all, sigmf_archive, sigmf_pair, write
from txsim._support.errors import InputError
from txsim.waveform import Link, Waveform

SAMPLES = noise(1000, 2)
METADATA = SignalMetadata(
    waveform=Waveform(slots=5, group_powers=(1.0, 2.0)),
    frame_start=17,
    link=Link(users=9, ebn0_db=-3.0, noise_power=0.02),
    samples_per_symbol=2.5,
    rolloff=0.25,
)


def segments(*pairs):
    return [{"sample_start": start, "global_index": index} for start, index in pairs]


def test_gaps_come_from_the_global_index(tmp_path):
    captures = segments((0, 5000), (100, 5130), (200, 5230), (600, 5700))
    capture = open_capture(sigmf_pair(tmp_path, SAMPLES, captures=captures))
    assert capture.gaps == [(100, 30), (600, 70)]
    assert [capture.stream_index(index) for index in (99, 100, 599, 600)] == [99, 130, 629, 700]
    assert [capture.file_index(index) for index in (99, 100, 129, 131, 650, 701)] == [
        99,
        100,
        100,
        101,
        600,
        601,
    ]


@pytest.mark.parametrize("first", [0, 1000])
def test_indices_may_count_from_the_offset_or_from_the_file(first, tmp_path):
    captures = segments((first, first), (first + 100, first + 150))
    assert open_capture(sigmf_pair(tmp_path, SAMPLES, captures=captures, core_offset=1000)).gaps == [
        (100, 50)
    ]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"captures": segments((0, 500), (100, 200))}, "goes back at sample 100"),
        ({"captures": segments((0, 0), (5000, 6000))}, "cut off"),
        ({"urasdr_framestart": 3}, "did you mean urasdr:frame_start"),
        ({"urasdr_link": {"users": 3}}, "lacks users, ebn0_db or noise_power"),
    ],
)
def test_doubtful_metadata_gives_a_warning(settings, words, tmp_path):
    capture = open_capture(sigmf_pair(tmp_path, SAMPLES, **settings))
    assert (capture.length, capture.gaps) == (1000, [])
    assert words in capture.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_metadata_may_come_from_a_windows_editor(encoding, tmp_path):
    write_sigmf(path := tmp_path / "rec.sigmf-meta", SAMPLES, METADATA)
    path.write_bytes(("\n" + path.read_text()).replace("\n", "\r\n\r\n").encode(encoding))
    assert open_capture(path).metadata == METADATA


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"core_datatype": "ri16_le"}, "real samples"),
        ({"core_datatype": "cf32_lexx"}, "not a SigMF type"),
        ({"core_datatype": "cf32_le"}, "looks like ci16_le"),
        ({"core_num_channels": 0}, "from 1 to 1024"),
        ({"core_num_channels": 10**9}, "from 1 to 1024"),
        ({"core_num_channels": "2"}, "whole number"),
        ({"core_sample_rate": float("nan")}, "finite number"),
        ({"core_version": "2.0.0"}, "version '2.0.0' of SigMF"),
        ({"core_extensions": [{"name": "urasdr", "version": "2.0.0"}]}, "of the urasdr extension"),
        ({"core_extensions": [{"name": "packed", "optional": False}]}, "needs the extension 'packed'"),
        ({"core_dataset": "gone.bin", "core_metadata_only": True}, "metadata_only"),
        ({"urasdr_waveform": {"slot": 3}}, "did you mean slots"),
        ({"urasdr_frame_start": -1}, "whole number"),
        ({"captures": segments((100, 0), (0, 0))}, "in order"),
        ({"core_deep": json.loads("[" * 40 + "]" * 40)}, "nested more than 32"),
        ({"captures": segments((0, 0), (9, 2**62))}, "record of gaps is damaged"),
        ({"data": b""}, "no whole sample"),
    ],
)
def test_mistakes_are_named(settings, words, tmp_path):
    with pytest.raises(InputError, match=words):
        open_capture(sigmf_pair(tmp_path, SAMPLES, **settings))


def test_whole_numbers_may_have_a_point(tmp_path):
    capture = open_capture(
        sigmf_pair(tmp_path, SAMPLES, core_num_channels=2.0, urasdr_waveform={"slots": 5.0})
    )
    assert (capture.antennas, capture.metadata.waveform.slots) == (2, 5)


def test_brackets_in_strings_are_not_nesting(tmp_path):
    assert open_capture(sigmf_pair(tmp_path, SAMPLES, core_description='\\"[{' * 100)).length == 1000


def test_oversized_metadata_is_refused_unread(tmp_path):
    os.truncate(meta := sigmf_pair(tmp_path, SAMPLES), MAX_METADATA_BYTES + 1)
    with pytest.raises(InputError, match="limit for metadata"):
        open_capture(meta)


@pytest.mark.parametrize(("missing", "given"), [("data", "meta"), ("meta", "data")])
def test_a_missing_half_is_named(missing, given, tmp_path):
    sigmf_pair(tmp_path, SAMPLES).with_suffix(f".sigmf-{missing}").unlink()
    with pytest.raises(InputError, match=f"rec.sigmf-{missing}'? is missing"):
        open_capture(tmp_path / f"rec.sigmf-{given}")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["name", "users", "slots"]), inner)
    ),
    max_leaves=3,
)
TOP_KEYS = [
    f"core_{key}" for key in ("datatype", "version", "num_channels", "sample_rate", "dataset", "offset")
]
TOP_KEYS += ["core_trailing_bytes", "core_extensions", "core_sha512", "urasdr_waveform", "urasdr_link"]
SEGMENT_KEYS = ["sample_start", "global_index", "header_bytes", "frequency", "datetime"]


def test_any_value_of_any_key_is_read_or_refused(tmp_path):
    @settings(max_examples=120)
    @given(
        st.dictionaries(st.sampled_from(TOP_KEYS), JSON, max_size=1),
        st.lists(st.dictionaries(st.sampled_from(SEGMENT_KEYS), st.integers(0, 999) | JSON), max_size=3),
    )
    def check(top, captures):
        try:
            capture = open_capture(sigmf_pair(tmp_path, SAMPLES, captures=captures, **top))
        except InputError as error:
            assert "rec.sigmf-meta" in str(error) or "rec.sigmf-data" in str(error)
        else:
            assert len(read_all(capture)) == capture.length
            assert all(
                capture.file_index(capture.stream_index(gap.sample)) == gap.sample for gap in capture.gaps
            )

    check()


@pytest.mark.parametrize("name", ["../rec", "{outer}/rec", "..\\rec", "link", "a\0b"])
def test_no_name_leads_outside_its_folder(name, tmp_path):
    sigmf_pair(tmp_path, SAMPLES)
    (inner := tmp_path / "inner").mkdir()
    for suffix in (".sigmf-meta", ".sigmf-data"):
        (inner / f"link{suffix}").symlink_to(tmp_path / f"rec{suffix}")
    name = name.format(outer=tmp_path)
    collection = {"collection": {"core:streams": [{"name": name}]}}
    for path in (
        sigmf_pair(inner, SAMPLES, core_dataset=f"{name}.sigmf-data"),
        write(inner / "all.sigmf-collection", json.dumps(collection).encode()),
    ):
        with pytest.raises(InputError, match="its folder"):
            open_capture(path)


def test_a_link_in_an_archive_is_not_followed(tmp_path):
    meta, link = sigmf_pair(tmp_path, SAMPLES), tarfile.TarInfo("rec.sigmf-data")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / link.name)
    with tarfile.open(tmp_path / "rec.sigmf", "w") as archive:
        archive.add(meta, meta.name)
        archive.addfile(link)
    with pytest.raises(InputError, match="is missing"):
        open_capture(tmp_path / "rec.sigmf")


def test_an_archive_that_would_unpack_too_far_is_refused_from_its_headers(tmp_path):
    entry = tarfile.TarInfo("rec.sigmf-data")
    entry.size = 1 << 30
    write(tmp_path / "a.sigmf.gz", gzip.compress(entry.tobuf() + bytes(1 << 16)))
    with zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(entry.name, bytes(100))
        archive.getinfo(entry.name).file_size = entry.size
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="would unpack to 1,073,74"):
            open_capture(path)


def test_an_oversized_tar_header_is_refused(tmp_path):
    with tarfile.open(tmp_path / "rec.sigmf", "w", format=tarfile.PAX_FORMAT) as archive:
        archive.addfile(tarfile.TarInfo("n" * 50_000), io.BytesIO())
    with pytest.raises(InputError, match="has a header of"):
        open_capture(tmp_path / "rec.sigmf")


def test_gzip_streams_end_to_end_are_one_archive(tmp_path):
    data = sigmf_archive(tmp_path, SAMPLES).read_bytes()
    path = write(tmp_path / "rec.sigmf.gz", gzip.compress(data[:7000]) + gzip.compress(data[7000:]))
    np.testing.assert_array_equal(read_all(open_capture(path)), SAMPLES)


def test_several_recordings_in_an_archive_need_a_choice(tmp_path):
    def two(folder, samples):
        sigmf_pair(folder, samples[:10], name="early")
        sigmf_pair(folder, samples, name="late")

    path = sigmf_archive(tmp_path, SAMPLES, inner=two)
    with pytest.raises(InputError, match="choose one with --variable"):
        open_capture(path)
    assert open_capture(path, CaptureOptions(variable="late")).length == 1000


def test_a_collection_is_lined_up_by_its_global_indices(tmp_path):
    first = sigmf_pair(
        tmp_path,
        np.delete(SAMPLES[:, :1], range(300, 350), 0),
        name="a",
        captures=segments((0, 0), (300, 350)),
        urasdr_frame_start=400,
    )
    second = sigmf_pair(tmp_path, SAMPLES[20:, 1:], "cf32_le", name="b", captures=segments((0, 20)))
    capture = open_capture(collection_of(tmp_path, [first, second]))
    np.testing.assert_array_equal(read_all(capture), np.delete(SAMPLES, [*range(20), *range(300, 350)], 0))
    assert (capture.gaps, capture.metadata.frame_start) == ([(280, 50)], 380)


def test_a_collection_with_unequal_rates_is_refused(tmp_path):
    metas = [sigmf_pair(tmp_path, SAMPLES, name=f"r{rate}", core_sample_rate=rate) for rate in (1, 2)]
    with pytest.raises(InputError, match="different sample rates"):
        open_capture(collection_of(tmp_path, metas))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("format", ["cf32", "ci16"])
def test_what_we_write_is_valid_and_reads_back(format, tmp_path):
    writer = SigmfWriter(tmp_path / "out", format=format, sample_rate=1e5, metadata=METADATA, gain=1.0)
    writer.write(SAMPLES[:400])
    writer.write(np.asfortranarray(SAMPLES[400:]), start=450)
    writer.close()
    reference = sigmf.fromfile(writer.meta_path)
    reference.validate()
    np.testing.assert_array_equal(reference.read_samples(), SAMPLES)
    capture = open_capture(writer.data_path)
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.metadata, capture.sample_rate) == ([(400, 50)], METADATA, 1e5)


def test_integers_get_a_gain_that_the_noise_power_follows(tmp_path):
    writer = SigmfWriter(tmp_path / "out", format="ci16", metadata=METADATA)
    writer.write(1000 * SAMPLES)
    writer.write(np.full((3, 2), 1e6 + 1e6j))
    writer.close()
    capture = open_capture(writer.meta_path)
    gain = np.sqrt(capture.metadata.link.noise_power / METADATA.link.noise_power)
    np.testing.assert_allclose(capture.read(0, 1000), 1000 * gain * SAMPLES, atol=2**-15)
    assert 1 / 48 < capture.read(0, 1000).std() < 1 / 22
    assert writer.clipped == 6


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_the_reference_package_s_archives_are_read(suffix, tmp_path):
    sigmf.fromfile(sigmf_pair(tmp_path, SAMPLES)).archive(tmp_path / f"packed{suffix}")
    np.testing.assert_array_equal(read_all(open_capture(tmp_path / f"packed{suffix}")), SAMPLES)


def test_a_recording_that_was_never_closed_has_its_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr("blocks.formats.sigmf.writer._SAVING_SHARE", np.inf)
    writer = SigmfWriter(tmp_path / "out", format="ci8", gain=1.0)
    writer.write(SAMPLES[:400])
    writer.write(SAMPLES[400:], start=450)
    capture = open_capture(writer.meta_path)
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert capture.gaps == [(400, 50)]
    writer.close()


@pytest.mark.parametrize("scramble", [False, True])
def test_only_a_scrambled_recording_has_a_field_that_the_first_release_refuses(scramble, tmp_path):
    metadata = SignalMetadata(waveform=Waveform(scramble=scramble))
    write_sigmf(path := tmp_path / "rec.sigmf-meta", SAMPLES, metadata)
    assert ("scramble" in path.read_text(), open_capture(path).metadata) == (scramble, metadata)

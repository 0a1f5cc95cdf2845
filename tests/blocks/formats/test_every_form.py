"""What holds for every form of capture."""

import contextlib
import os
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks.formats import open_capture
from blocks.formats.reading import readers
from tests.blocks.formats.forms import FORMS, noise, read_all, save
from txsim._support.errors import InputError

SAMPLES = noise()


@pytest.fixture
def short_read_ahead(monkeypatch):
    """So that small files cross the same boundaries as large ones."""
    monkeypatch.setattr(readers, "READ_AHEAD_VALUES", 4000)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(form, tmp_path, short_read_ahead):
    capture = open_capture(*save(form, tmp_path, SAMPLES))
    assert (capture.length, capture.antennas, list(capture.gaps), capture.warnings) == (1500, 12, [], [])
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert set(capture.files) == {path for path in tmp_path.iterdir() if path.is_file()}

    for copy in (capture, pickle.loads(pickle.dumps(capture))):
        for start, count in [(1400, 500), (3, 1), (399, 2), (3, 900), (1500, 5), (7, 0)]:
            part = copy.read(start, count)
            np.testing.assert_array_equal(part, SAMPLES[start : start + count])
            assert part.dtype == np.complex64 and part.flags.c_contiguous and part.flags.writeable
            part[:] = 0  # a block may change what it is given, and the next read must not see that


def _largest_file(folder):
    return max((path for path in folder.iterdir() if path.is_file()), key=lambda path: path.stat().st_size)


CUT_IN_TIME = ["sigmf ci16_le", "sigmf with headers", "collection", "archive ", "archive gz", "archive xz"]
CUT_IN_TIME += ["raw sc16", "raw files", "npy", "matlab 5 antennas first", "hdf5", "hdf5 chunked", "kraken"]
CUT_IN_TIME += ["wav ci16", "rf64", "file meta", "file meta detached"]


@pytest.mark.parametrize("form", CUT_IN_TIME)
def test_a_cut_off_file_is_read_as_far_as_it_goes(form, tmp_path):
    arguments = save(form, tmp_path, SAMPLES)
    path = _largest_file(tmp_path)
    os.truncate(path, path.stat().st_size * 8 // 10 | 1)
    capture = open_capture(*arguments)
    samples = read_all(capture)
    assert 800 <= len(samples) == capture.length < 1500
    np.testing.assert_array_equal(samples, SAMPLES[: len(samples)])
    assert any("cut off" in warning for warning in capture.warnings)


@pytest.mark.parametrize("form", ["npy channel-major", "matlab 5", "matlab 7"])
def test_a_cut_off_channel_major_array_keeps_its_whole_antennas(form, tmp_path):
    path, _ = save(form, tmp_path, SAMPLES)
    os.truncate(path, path.stat().st_size * 8 // 10)
    capture = open_capture(path)
    assert 6 <= capture.antennas < 12
    np.testing.assert_array_equal(read_all(capture), SAMPLES[:, : capture.antennas])
    assert f"{capture.antennas} of its 12 antennas" in capture.warnings[0]


def test_a_file_that_shrinks_while_it_is_read_ends_with_a_warning(tmp_path):
    capture = open_capture(*save("sigmf ci16_le", tmp_path, SAMPLES))
    os.truncate(tmp_path / "rec.sigmf-data", 48 * 1000)
    assert len(read_all(capture)) == capture.length == 1000
    assert "at sample 1,000" in capture.warnings[0]


@pytest.mark.parametrize(
    "form", ["sigmf ci16_le", "archive gz", "raw files", "matlab 7", "matlab 7.3", "kraken"]
)
def test_memory_stays_far_below_the_size_of_the_samples(form, tmp_path, short_read_ahead):
    samples = np.tile(noise(1000, 4), (200, 1))
    arguments = save(form, tmp_path, samples)
    tracemalloc.start()
    try:
        capture = open_capture(*arguments)
        tracemalloc.reset_peak()
        assert sum(len(capture.read(start, 2000)) for start in range(0, len(samples), 2000)) == len(samples)
        assert tracemalloc.get_traced_memory()[1] < samples.nbytes / 4
    finally:
        tracemalloc.stop()


# HDF5's own library is left out: only the parsers written here are ours to answer for.
PARSED = ["sigmf with headers", "collection", "archive ", "archive gz", "archive xz", "archive zip", "npy"]
PARSED += ["matlab 5", "matlab 7 struct", "kraken", "wav ci16", "rf64", "file meta", "file meta detached"]
EDITS = st.lists(
    st.tuples(
        st.integers(-300, 700), st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 8, bytes(8)])
    ),
    max_size=4,
)


@pytest.mark.parametrize("form", PARSED)
def test_a_damaged_file_is_read_or_refused_in_plain_words(form, tmp_path):
    path, options = save(form, tmp_path, noise(600, 2))
    target = tmp_path / "rec.bin.hdr" if "detached" in form else path
    original = target.read_bytes()

    @settings(max_examples=40)
    @given(EDITS, st.none() | st.integers(0, 1200))
    def check(edits, length):
        damaged = bytearray(original)
        for offset, data in edits:
            offset %= len(original)
            damaged[offset : offset + len(data)] = data
        target.write_bytes(damaged[:length])
        with contextlib.suppress(InputError):
            capture = open_capture(path, options)
            assert read_all(capture).shape == (capture.length, capture.antennas)

    check()

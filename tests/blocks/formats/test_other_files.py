"""The corners of the formats other than SigMF."""

import os
import struct
import sys
import threading

import h5py
import numpy as np
import pytest
import scipy.io

from blocks.formats import CaptureOptions, open_capture
from tests.blocks.formats import forms
from tests.blocks.formats.forms import (
    chunk,
    encode,
    kraken_frame,
    meta_header,
    noise,
    read_all,
    wav_format,
    write,
)
from txsim._support.errors import InputError

SAMPLES = noise(1500, 4)
COMMON = ["cf32_le", "cf64_le", "ci16_le", "ci8", "cu8"]


def opened(paths, **options):
    return open_capture(paths, CaptureOptions(**options))


def real_noise(level):
    return (np.random.default_rng(1).normal(0, level, (4000, 2)) @ [1, 1j]).reshape(-1, 4)


@pytest.mark.parametrize("level", [0.03, 0.2])
@pytest.mark.parametrize("datatype", COMMON)
def test_a_raw_format_is_told_from_the_samples_with_a_warning(datatype, level, tmp_path):
    capture = opened(write(tmp_path / "rx.dat", encode(real_noise(level), datatype)), usual_antennas=4)
    assert (capture.sample_format, capture.antennas) == (datatype, 4)
    assert "--format" in capture.warnings[0] and "--antennas" in capture.warnings[1]


@pytest.mark.parametrize(("actual", "stated"), [(a, b) for a in COMMON for b in COMMON if a != b])
def test_a_wrong_format_is_never_silent(actual, stated, tmp_path):
    path = write(tmp_path / "rx.dat", encode(real_noise(0.05), actual))
    try:
        said = " ".join(opened(path, format=stated, antennas=4).warnings)
    except InputError as error:
        said = str(error)
    assert f"looks like {actual}" in said


def test_the_extension_names_a_raw_format(tmp_path):
    capture = opened(write(tmp_path / "rx.cs8", encode(SAMPLES, "ci8")), antennas=4)
    assert (capture.sample_format, capture.warnings) == ("ci8", [])


def test_nan_and_silence_are_ordinary_samples(tmp_path):
    samples = SAMPLES.copy()
    samples[:700], samples[700:1200], samples[1300] = np.nan, 0, np.inf
    capture = opened(write(tmp_path / "rx.cf32", samples.tobytes()), antennas=4)
    np.testing.assert_array_equal(read_all(capture), samples)
    assert not capture.warnings


@pytest.mark.parametrize(
    ("name", "data", "options", "words"),
    [
        ("a.dat", np.random.default_rng(0).bytes(9000), {}, "give their --format"),
        ("a.dat", b"", {}, "is empty"),
        ("a.cf32", SAMPLES.tobytes(), {}, "give --antennas"),
        ("a.cf32", SAMPLES.tobytes(), {"antennas": 7, "channel_major": True}, "where each antenna begins"),
        ("a.dat", b"x", {"format": "cf16"}, "unknown sample format"),
        ("a.dat", b"x", {"antennas": 5000}, "from 1 to 1024"),
        ("a.mat", SAMPLES.tobytes(), {}, "does not begin as a MATLAB"),
        ("a.wav", b"RIFF....WAVE" + wav_format(1, 12) + chunk(b"data", b"ab"), {}, "with 12 bits"),
        ("a.iqf", kraken_frame(SAMPLES, 0, kind=3), {}, "no whole frame of antenna data"),
        ("a.iqf", kraken_frame(SAMPLES, 0), {"antennas": 5}, "has 4 antenna"),
        ("a.iqf", kraken_frame(SAMPLES, 0), {"format": "sc16"}, "says that it holds cf32"),
        ("a.bin", meta_header(SAMPLES, 0.0, cplx=False) + SAMPLES.tobytes(), {}, "marked as real"),
        ("a.bin", meta_header(SAMPLES, 0.0, version=1), {}, "version 1 of the File Meta format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(name, data, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        opened(write(tmp_path / name, data), **options)


def test_what_is_no_file_is_named(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        opened(tmp_path / "absent.cf32")
    with pytest.raises(InputError, match="not a regular file"):
        opened(tmp_path)


def piped(tmp_path, data, **options):
    os.mkfifo(path := tmp_path / "pipe")
    capture = opened(path, **options)
    threading.Thread(target=write, args=(path, data), daemon=True).start()
    return capture


def test_a_pipe_is_read_once_and_in_order(tmp_path):
    capture = piped(tmp_path, encode(SAMPLES) + b"x", format="sc16", antennas=4)
    assert (capture.length, capture.seekable) == (None, False)
    np.testing.assert_array_equal(capture.read(100, 50), SAMPLES[100:150])
    with pytest.raises(InputError, match="cannot be read twice"):
        capture.read(0, 1)
    np.testing.assert_array_equal(capture.read(150, 9999), SAMPLES[150:])
    assert "ended inside a sample" in capture.warnings[0]


def test_a_container_in_a_pipe_is_not_taken_for_samples(tmp_path):
    capture = piped(tmp_path, forms.npy(tmp_path, SAMPLES[:99]).read_bytes(), format="cf32", antennas=4)
    with pytest.raises(InputError, match="holds NumPy data"):
        capture.read(0, 50)


def test_an_axis_that_is_not_plain_is_asked_for(tmp_path):
    samples = noise(60, 40)
    path = forms.npy(tmp_path, samples)
    with pytest.raises(InputError, match="give --antenna-axis"):
        opened(path)
    np.testing.assert_array_equal(read_all(opened(path, antennas=40)), samples)
    np.testing.assert_array_equal(read_all(opened(path, antenna_axis=0)), samples.T)
    with pytest.raises(InputError, match="no axis 2"):
        opened(path, antenna_axis=2)


def test_further_axes_are_time(tmp_path):
    path = forms.npy(tmp_path, np.ascontiguousarray(SAMPLES.reshape(5, 300, 4).swapaxes(1, 2)))
    np.testing.assert_array_equal(read_all(opened(path, antenna_axis=1)), SAMPLES)


def test_a_real_array_is_iq_only_on_the_user_s_word(tmp_path):
    path = forms.npy(tmp_path, SAMPLES.view(np.float32))
    with pytest.raises(InputError, match="is real"):
        opened(path)
    np.testing.assert_array_equal(read_all(opened(path, format="cf32")), SAMPLES)


def test_a_pickled_array_is_never_loaded(tmp_path):
    with pytest.raises(InputError, match="not numbers"):
        opened(forms.npy(tmp_path, np.array([{}], object)))


def test_a_variable_that_is_not_plain_is_asked_for(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"before": SAMPLES, "run": {"after": -SAMPLES}})
    with pytest.raises(InputError, match=r"'before' \(1500 × 4\), 'run.after' .* --variable"):
        opened(path)
    np.testing.assert_array_equal(read_all(opened(path, variable="run.after")), -SAMPLES)


@pytest.mark.parametrize("order", "<>")
def test_matlab_s_whole_doubles_keep_their_values_though_stored_narrow(order, tmp_path):
    def element(kind, body):
        return struct.pack(order + "II", kind, len(body)) + body + bytes(-len(body) % 8)

    real, imag = np.arange(-300, 300).astype(order + "i2"), np.arange(600).astype("u1")
    parts = [element(6, struct.pack(order + "II", 0x806, 0)), element(5, struct.pack(order + "ii", 600, 1))]
    parts += [
        struct.pack(order + "I", 2 << 16 | 1) + b"iq\0\0",
        element(3, real.tobytes()),
        element(2, imag.tobytes()),
    ]
    header = b"MATLAB 5.0".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)
    path = write(tmp_path / "a.mat", header + element(14, b"".join(parts)))
    np.testing.assert_array_equal(scipy.io.loadmat(path)["iq"][:, 0], real + 1j * imag)
    np.testing.assert_array_equal(read_all(opened(path))[:, 0], real + 1j * imag)


def test_hdf5_never_reads_another_file(tmp_path):
    other = forms.hdf5(tmp_path, SAMPLES)
    with h5py.File(path := tmp_path / "links.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(str(other), "radio/iq")
        file["soft"] = h5py.SoftLink("linked")
        file["cycle"] = file
        file.create_dataset("stored", SAMPLES.shape, np.complex64, external=[(str(other), 0, SAMPLES.nbytes)])
        layout = h5py.VirtualLayout(SAMPLES.shape, np.complex64)
        layout[:] = h5py.VirtualSource(str(other), "radio/iq", SAMPLES.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in ("linked", "soft", "stored", "virtual"):
        with pytest.raises(InputError, match=r"has no array|in other files"):
            opened(path, variable=name)


def test_hdf5_that_claims_far_more_than_it_stores_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("iq", (10**12, 4), np.complex64, chunks=True)
    with pytest.raises(InputError, match="would unpack"):
        opened(path)


def test_hdf5_without_h5py_says_what_to_install(tmp_path, monkeypatch):
    path = forms.hdf5(tmp_path, SAMPLES)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"urasdr\[hdf5\]"):
        opened(path)


@pytest.mark.parametrize("stated", [0, 1600])
def test_a_wav_file_s_wrong_length_is_not_believed(stated, tmp_path):
    data = b"RIFF\0\0\0\0WAVE" + wav_format(4) + chunk(b"data", encode(SAMPLES), stated)
    capture = opened(write(tmp_path / "SDRSharp_20240101_120000Z_433920kHz_IQ.wav", data))
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert "all 24,000 are read" in capture.warnings[0]
    assert (capture.sample_rate, capture.frequency) == (48000, 433.92e6)


def test_mono_wav_is_not_iq(tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, np.zeros(100, np.int16))
    with pytest.raises(InputError, match="audio, not IQ"):
        opened(tmp_path / "a.wav")


def test_file_meta_shows_gaps_and_survives_a_killed_recorder(tmp_path):
    a, b = SAMPLES[:500], SAMPLES[500:]
    data = (
        meta_header(a, 1.7e9 + 0.75)
        + a.tobytes()
        + meta_header(b, 1.7e9 + 1.375, stated_bytes=0)
        + b.tobytes()
    )
    capture = opened(write(tmp_path / "a.dat", data))
    np.testing.assert_array_equal(read_all(capture), SAMPLES)
    assert (capture.gaps, capture.sample_rate, capture.frequency) == ([(500, 125)], 1000, 915e6)
    assert "not closed" in capture.warnings[0]

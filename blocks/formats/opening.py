"""Finds out what a capture's files are, from their content first and their names second."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from blocks.formats import hdf5, kraken, matlab, npy, wav
from blocks.formats.archives import open_tar, open_zip
from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.combining import Recording, combine
from blocks.formats.file_meta import is_file_meta, open_file_meta
from blocks.formats.limits import MAX_ANTENNAS, MAX_STREAM_INDEX, check_count
from blocks.formats.pipe import is_pipe
from blocks.formats.raw import open_pipe, open_raw, raw_format
from blocks.formats.sample_formats import SampleFormat
from blocks.formats.sigmf_recording import COLLECTION, DATA, META
from blocks.formats.sigmf_sets import open_archived, open_collection, open_pair
from blocks.formats.storage import File
from txsim._support.errors import InputError

_HEAD_BYTES = 4096 + 8  # HDF5 may begin behind a block of the user's
_EXTENSIONS = {".npy": "NumPy", ".mat": "MATLAB v5 or later", ".wav": "WAV", ".h5": "HDF5", ".hdf5": "HDF5"}
_EXTENSIONS |= {".sigmf": "SigMF archive", ".iqf": "KrakenSDR"}


def open_capture(paths: Path | str | Sequence[Path | str], options: CaptureOptions | None = None) -> Capture:
    """Open a recording. Several files are its antennas, in numeric order, and "-" is standard input."""
    options = options or CaptureOptions()
    try:
        capture = _open_all(_distinct([paths] if isinstance(paths, Path | str) else paths), options)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or 'the capture'}: {error.strerror}") from None
    name = str(capture.files[0])
    if capture.length == 0:
        raise InputError(f"{name} holds no whole sample: it is empty or cut off, so record or copy it again")
    if (lost := sum(gap.lost for gap in capture.gaps)) > MAX_STREAM_INDEX:
        raise InputError(f"{name} claims to have lost {lost:,} samples: its record of gaps is damaged")
    _check_agreement(capture, options, name)
    capture.sample_rate = options.sample_rate or capture.sample_rate
    capture.frequency = options.frequency or capture.frequency
    return capture


def container_of(head: bytes) -> str | None:
    """The format that a file's first bytes announce."""
    is_matlab = head[matlab.HEADER_BYTES - 4 : matlab.HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")
    signs = {
        "NumPy": head.startswith(npy.MAGIC),
        "MATLAB v7.3": (is_matlab or head.startswith(b"MATLAB")) and head.startswith(hdf5.MAGIC, 512),
        "MATLAB": is_matlab and head[:4].isascii(),
        "HDF5": any(head.startswith(hdf5.MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096)),
        "WAV": head.startswith(wav.MAGICS) and head.startswith(b"WAVE", 8),
        "KrakenSDR": head.startswith(kraken.MAGIC),
        "File Meta Sink": is_file_meta(head),
        "tar": head.startswith(b"ustar", 257),
        "zip": head.startswith(b"PK\x03\x04"),
        "xz": head.startswith(b"\xfd7zXZ\0"),
        "gzip": head.startswith(b"\x1f\x8b\x08") and head[3:4] < b"\x20" and head[8:9] in b"\0\2\4",
    }
    return next((name for name, shown in signs.items() if shown), None)


def _distinct(given: Sequence[Path | str]) -> list[Path]:
    """In numeric order, and with one name for a pair of files that a wildcard gave both of."""
    if not given:
        raise InputError("no capture was named: give a file, or - for standard input")
    paths = [_leading_file(Path(path)) for path in given]
    if len(set(map(Path, given))) < len(given):
        raise InputError("a file is named twice: name each antenna's file once")
    return sorted(set(paths), key=_numeric_order)


def _leading_file(path: Path) -> Path:
    """The file that describes a recording, given any name for it."""
    if path.suffix == DATA and path.with_suffix(META).exists():
        return path.with_suffix(META)
    if path.suffix == ".hdr":
        return path.with_suffix("")
    if not os.path.lexists(path) and Path(f"{path}{META}").exists():
        return Path(f"{path}{META}")
    return path


def _numeric_order(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)


def _open_all(paths: list[Path], options: CaptureOptions) -> Capture:
    if any(map(is_pipe, paths)):
        if len(paths) > 1:
            raise InputError(
                "a pipe must be the only input: interleave the antennas in it, or save them to files"
            )
        return open_pipe(paths[0], options, container_of)
    files = [File(path) for path in paths]
    if all(file.read(0, len(kraken.MAGIC)) == kraken.MAGIC for file in files):
        return replace(kraken.open_kraken(files), files=tuple(paths))
    if len(files) == 1:
        return _open_one(files[0], options).capture
    check_count(len(files), MAX_ANTENNAS, "antennas", "the capture")
    options = replace(options, antennas=None, usual_antennas=1)
    first = _open_one(files[0], options)
    if first.capture.kind.startswith("raw"):  # a dead antenna's samples would not show their format
        options = replace(options, format=first.capture.sample_format)
    recordings = [first, *(_open_one(file, options) for file in files[1:])]
    return combine(recordings, f"{len(files)} files side by side, the first: {first.capture.kind}")


def _open_one(file: File, options: CaptureOptions) -> Recording:
    path = Path(file.name)
    if path.suffix == META:
        return open_pair(file)
    if path.suffix == COLLECTION:
        return Recording(file.name, open_collection(file))
    if (headers := Path(f"{path}.hdr")).exists():
        capture = open_file_meta(file, File(headers), options)
        return Recording(file.name, replace(capture, files=(path, headers)))
    if container := container_of(file.read(0, _HEAD_BYTES)):
        return Recording(file.name, replace(_open_container(container, file, options), files=(path,)))
    if recording := _described_beside(path):
        return recording
    _refuse_misnamed(file, options)
    warnings: list[str] = []
    capture = open_raw(file, raw_format(file, options, warnings), options, warnings)
    return Recording(file.name, replace(capture, files=(path,)))


def _open_container(container: str, file: File, options: CaptureOptions) -> Capture:
    match container:
        case "NumPy":
            return npy.open_npy(file, options)
        case "MATLAB":
            return matlab.open_matlab(file, options)
        case "MATLAB v7.3" | "HDF5":
            return hdf5.open_hdf5(file, options, matlab=container != "HDF5")
        case "WAV":
            return wav.open_wav(file)
        case "KrakenSDR":
            return kraken.open_kraken([file])
        case "File Meta Sink":
            return open_file_meta(file, file, options)
        case "zip":
            return open_archived(open_zip(file), options)
        case "gzip" | "xz":
            return open_archived(open_tar(file, container), options)
    return open_archived(open_tar(file, None), options)


def _described_beside(path: Path) -> Recording | None:
    """The SigMF recording of the same name, if this file is its `core:dataset`."""
    for meta in (path.with_suffix(META), Path(f"{path}{META}")):
        if meta.exists():
            try:
                recording = open_pair(File(meta))
            except InputError:
                continue
            if path in recording.capture.files:
                return recording
    return None


def _refuse_misnamed(file: File, options: CaptureOptions) -> None:
    path = Path(file.name)
    if not file.size:
        raise InputError(f"{path} is empty: record or copy it again")
    if options.format is not None:
        return
    if path.suffix == DATA:
        raise InputError(
            f"{path.with_suffix(META)} is missing: put it beside {path}, or give --format and --antennas"
        )
    if expected := _EXTENSIONS.get(path.suffix.lower()):
        raise InputError(
            f"{path} does not begin as a {expected} file does: if it holds raw samples, give --format"
        )


def _check_agreement(capture: Capture, options: CaptureOptions, name: str) -> None:
    if options.antennas not in (None, capture.antennas):
        raise InputError(
            f"the capture {name} has {capture.antennas} antenna(s), not {options.antennas}: "
            "leave out --antennas"
        )
    if options.format is not None:
        stated = SampleFormat.named(options.format).name
        if stated.partition("_")[0] not in capture.sample_format:
            raise InputError(
                f"{name} says that it holds {capture.sample_format}, not {stated}: correct --format"
            )

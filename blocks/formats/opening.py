"""Finds out what a capture's files are, from their content first and their names second."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.combining import combine
from blocks.formats.file_meta import HEADERS
from blocks.formats.raw import open_pipe, open_raw
from blocks.formats.reading.limits import MAX_ENTRIES, MAX_STREAM_INDEX, check_count
from blocks.formats.reading.pipe import is_pipe
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import File, beside
from blocks.formats.sigmf.folders import DATA, META
from blocks.formats.table import FORMATS, announced_by, format_of
from txsim._support.errors import InputError
from txsim._support.text import counted


def open_capture(paths: Path | str | Sequence[Path | str], options: CaptureOptions | None = None) -> Capture:
    """Open a recording, or standard input for "-".

    Several files are its antennas, in numeric order, unless they say that they follow one another in time.
    """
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
    if path.suffix.lower() == DATA:
        return beside(path.with_suffix(""), META) or path
    if path.suffix.lower() == HEADERS:
        return path.with_suffix("")
    return path if os.path.lexists(path) else beside(path, META) or path


def _numeric_order(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)


def _open_all(paths: list[Path], options: CaptureOptions) -> Capture:
    if any(map(is_pipe, paths)):
        if len(paths) > 1:
            raise InputError(
                "a pipe must be the only input: interleave the antennas in it, or save them to files"
            )
        return open_pipe(paths[0], options, announced_by)
    files = [File(path) for path in paths]
    if len(files) == 1:
        return _open_one(files[0], options)
    if (row := format_of(files[0])) and row.open_all and all(format_of(file) is row for file in files):
        return replace(row.open_all(files), files=tuple(paths))
    check_count(len(files), MAX_ENTRIES, "files", "the capture")
    options = replace(options, antennas=None, usual_antennas=1)
    first = _open_one(files[0], options)
    if row is None:  # a dead antenna's raw samples would not show their format
        options = replace(options, format=first.sample_format)
    return combine([first, *(_open_one(file, options) for file in files[1:])])


def _open_one(file: File, options: CaptureOptions) -> Capture:
    if (row := format_of(file)) is None:
        _refuse_misnamed(file, options)
    capture = row.open(file, options) if row else open_raw(file, options)
    return replace(capture, name=capture.name or file.name, files=capture.files or (Path(file.name),))


def _refuse_misnamed(file: File, options: CaptureOptions) -> None:
    path = Path(file.name)
    if not file.size:
        raise InputError(f"{path} is empty: record or copy it again")
    if options.format is not None:
        return
    if path.suffix.lower() == DATA:
        raise InputError(
            f"{path.with_suffix(META)} is missing: put it beside {path}, or give --format and --antennas"
        )
    if expected := next((row.name for row in FORMATS if path.suffix.lower() in row.extensions), None):
        raise InputError(
            f"{path} does not begin as a {expected} file does: if it holds raw samples, give --format"
        )


def _check_agreement(capture: Capture, options: CaptureOptions, name: str) -> None:
    if options.antennas not in (None, capture.antennas):
        raise InputError(
            f"the capture {name} has {counted(capture.antennas, 'antenna')}, not {options.antennas}: "
            "leave out --antennas"
        )
    if options.format is not None:
        stated = SampleFormat.named(options.format).name
        if stated.partition("_")[0] not in capture.sample_format:
            raise InputError(
                f"{name} says that it holds {capture.sample_format}, not {stated}: correct --format"
            )

"""Samples with no header, in a file or a pipe."""

from collections.abc import Callable
from pathlib import Path

from blocks.formats.capture import Capture, CaptureOptions, cut_off
from blocks.formats.file_names import raw_settings
from blocks.formats.reading.pipe import STANDARD_INPUT, Pipe, pipe_name
from blocks.formats.reading.plausibility import PROBE_BYTES, check_plausible, likely_format
from blocks.formats.reading.readers import Framed, Interleaved, Reader
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Storage
from txsim._support.errors import InputError
from txsim._support.text import counted

_WAY_OUT = "correct --format"


def open_raw(file: Storage, options: CaptureOptions) -> Capture:
    warnings: list[str] = []
    named = raw_settings(file.name)
    sample_format = _sample_format(file, options.format or named.sample_format, warnings)
    # The programs that put their settings in the name record one antenna.
    antennas = (options.antennas or 1) if named.sample_rate else _antennas(file.name, options, warnings)
    length, spare = divmod(file.size, antennas * sample_format.size)
    unit = f"{sample_format.name} samples of {counted(antennas, 'antenna')}"
    doubt = f"its {file.size:,} bytes are not whole {unit}"
    reader: Reader = Interleaved(file, sample_format, antennas)
    if options.channel_major and antennas > 1 and length:
        if spare:
            raise InputError(
                f"{file.name} does not show where each antenna begins, as {doubt}: "
                "correct --antennas or --format"
            )
        reader = Framed(Interleaved(file, sample_format), antennas, length)
    elif spare:
        warnings.append(cut_off(file.name, f"{doubt}; or else --antennas or --format is wrong"))
    layout = "" if antennas == 1 else ", channel-major" if options.channel_major else ", interleaved"
    return Capture(
        kind=f"raw samples{layout}",
        sample_format=sample_format.name,
        reader=reader,
        sample_rate=named.sample_rate,
        frequency=named.frequency,
        times=named.times,
        warnings=warnings,
    )


def open_pipe(path: Path, options: CaptureOptions, container_of: Callable[[bytes], str | None]) -> Capture:
    name, warnings = pipe_name(path), list[str]()
    if (sample_format := _stated_format(name, options.format)) is None:
        raise InputError(
            f"{name} does not say what its samples are: give --format, such as cf32, sc16 or cu8"
        )
    antennas = _antennas(name, options, warnings)
    if options.channel_major and antennas > 1:
        raise InputError(f"channel-major samples cannot be read from {name}: save them to a file first")

    def check(head: bytes) -> None:
        if container := container_of(head):
            raise InputError(
                f"{name} holds {container} data, and a pipe can only bring raw samples: name the file"
            )
        check_plausible(head[:PROBE_BYTES], name, sample_format, _WAY_OUT, warnings)

    return Capture(
        kind="raw samples from a pipe",
        sample_format=sample_format.name,
        reader=Pipe(path, sample_format, antennas, check, warnings),
        files=(Path("/dev/stdin") if path == STANDARD_INPUT else path,),  # it may be redirected from a file
        warnings=warnings,
    )


def _sample_format(file: Storage, given: str | None, warnings: list[str]) -> SampleFormat:
    """From the option, else the extension, else the look of the samples."""
    if stated := _stated_format(file.name, given):
        check_plausible(file.read(0, PROBE_BYTES), file.name, stated, _WAY_OUT, warnings)
        return stated
    if (likely := likely_format(file.read(0, PROBE_BYTES))) is None:
        raise InputError(
            f"{file.name} is in no format that urasdr knows: if it holds raw samples, "
            "give their --format, such as cf32, sc16 or cu8"
        )
    warnings.append(f"{file.name} is read as {likely.name}, which it looks like: if not, give --format")
    return likely


def _stated_format(name: str, given: str | None) -> SampleFormat | None:
    return SampleFormat.named(given) if given else SampleFormat.find(Path(name).suffix[1:])


def _antennas(name: str, options: CaptureOptions, warnings: list[str]) -> int:
    antennas = options.antennas or options.usual_antennas
    if antennas is None:
        raise InputError(f"{name} does not say how many antennas it has: give --antennas")
    if options.antennas is None and antennas > 1:
        warnings.append(f"{name} is read as {antennas} antennas, as in the preset: if not, give --antennas")
    return antennas

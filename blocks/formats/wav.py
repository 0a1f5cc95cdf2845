"""IQ in WAV and RF64 files: I and Q are a pair of channels, and further pairs are further antennas."""

import re
import struct
from datetime import datetime

from blocks.formats.capture import Capture, CaptureOptions, cut_off
from blocks.formats.clock import TimeMark, is_utc, nanoseconds
from blocks.formats.file_names import wav_settings
from blocks.formats.reading.limits import MAX_ENTRIES, check_antennas, check_count
from blocks.formats.reading.readers import Interleaved
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Storage, Widened, window
from txsim._support.errors import InputError
from txsim._support.text import counted

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_FORMATS = {
    (_PCM, 8): "cu8",
    (_PCM, 16): "ci16",
    (_PCM, 24): "ci32",
    (_PCM, 32): "ci32",
    (_FLOAT, 32): "cf32",
    (_FLOAT, 64): "cf64",
}
_UNKNOWN_SIZE = 0xFFFFFFFF
_KEPT_BYTES = 40  # of a chunk: all that is read of fmt, ds64 and auxi


def is_wav(head: bytes) -> bool:
    return head.startswith((b"RIFF", b"RF64", b"BW64")) and head.startswith(b"WAVE", 8)


def open_wav(file: Storage, options: CaptureOptions) -> Capture:
    chunks, offset, size = _walk_to_data(file)
    if b"fmt " not in chunks:
        raise InputError(f"{file.name} has no format chunk before its samples: it is damaged")
    code, channels, rate, bits, sub_code = struct.unpack_from("<HHI6xH8xH", chunks[b"fmt "])
    code = sub_code if code == _EXTENSIBLE else code
    if (code, bits) not in _FORMATS:
        raise InputError(
            f"{file.name} has WAV format {code} with {bits} bits: record it as PCM or floating point"
        )
    if channels % 2:
        raise InputError(
            f"{file.name} is audio, not IQ: it has {counted(channels, 'channel')}, and each antenna needs two"
        )
    check_antennas(channels // 2, file.name)
    if size == _UNKNOWN_SIZE and b"ds64" in chunks:
        (size,) = struct.unpack_from("<8xQ", chunks[b"ds64"])
    warnings: list[str] = []
    data = window(file, offset, _true_size(file, offset, size, warnings))
    sample_format = SampleFormat.named(_FORMATS[code, bits])
    reader = Interleaved(Widened(data) if bits == 24 else data, sample_format, channels // 2)
    frequency, times = _auxiliary(chunks.get(b"auxi"), reader.length)
    named = wav_settings(file.name)
    return Capture(
        kind="IQ WAV file",
        sample_format="ci24_le" if bits == 24 else sample_format.name,
        reader=reader,
        sample_rate=rate or None,
        frequency=frequency or named.frequency,
        times=times or named.times,
        warnings=warnings,
    )


def _walk_to_data(file: Storage) -> tuple[dict[bytes, bytes], int, int]:
    """The start of each chunk before the samples, then the samples' offset and stated size."""
    chunks, offset, count = dict[bytes, bytes](), 12, 0
    while len(header := file.read(offset, 8)) == 8:
        check_count(count := count + 1, MAX_ENTRIES, "chunks", file.name)
        name, size = struct.unpack("<4sI", header)
        if name == b"data":
            return chunks, offset + 8, size
        chunks[name] = file.read(offset + 8, min(size, _KEPT_BYTES)).ljust(_KEPT_BYTES, b"\0")
        offset += 8 + size + size % 2
    raise InputError(f"{file.name} is cut off or damaged before its samples: copy or record it again")


def _true_size(file: Storage, offset: int, stated: int, warnings: list[str]) -> int:
    """Recorders that are killed, or that pass 4 GiB, leave a size that is too small."""
    present = file.size - offset
    if stated == _UNKNOWN_SIZE:
        return present
    if stated > present:
        warnings.append(cut_off(file.name, f"{present:,} of its {stated:,} bytes of samples are left"))
    elif not _chunk_or_end_at(file, offset + stated + stated % 2):
        warnings.append(
            f"{file.name} says that it has {stated:,} bytes of samples, but all {present:,} are read"
        )
        return present
    return stated


def _chunk_or_end_at(file: Storage, offset: int) -> bool:
    if len(header := file.read(offset, 8)) < 8:
        return True
    name, size = struct.unpack("<4sI", header)
    return bool(re.fullmatch(rb"[\w ]{4}", name)) and offset + 8 + size <= file.size


def _auxiliary(chunk: bytes | None, length: int) -> tuple[float | None, list[TimeMark]]:
    """The frequency, and the times of the start and the stop, from an `auxi` chunk."""
    if chunk is None or chunk.startswith((b"<", b"\xff\xfe")):  # SDR Console puts XML there
        return None, []
    start, stop = _system_time(chunk[:16]), _system_time(chunk[16:32])
    times = [TimeMark(0, start), TimeMark(length, stop)][: 1 + (stop > start)] if is_utc(start) else []
    return float(struct.unpack_from("<32xI", chunk)[0]) or None, times


def _system_time(data: bytes) -> int:
    """Windows's SYSTEMTIME, or 0 if it is no date."""
    year, month, _weekday, day, hour, minute, second, millisecond = struct.unpack("<8H", data)
    try:
        return nanoseconds(datetime(year, month, day, hour, minute, second, 1000 * millisecond))
    except ValueError:
        return 0

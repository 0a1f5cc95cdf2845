"""Samples as the bytes of a file, and raw files of them."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from blocks.formats.reading.sample_formats import CF32, CI8, CI16, SampleFormat
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError

# RMS. In 16 bits that is 30 dB below clipping and 68 dB above the rounding noise; in 8 bits, 18 and 32 dB.
_LEVELS = {CI16: 1 / 32, CI8: 1 / 8}


def lossless_format(sample_format: str) -> str:
    """The format to write, at a gain of 1, for samples of the types that `sample_format` lists."""
    narrow = all(name.startswith(("ci8", "cu8", "ci16", "cu16")) for name in sample_format.split(", "))
    return "ci16" if narrow else "cf32"


class SampleEncoder:
    """Multiplies by `gain`, and for integers rounds and clips at full scale 1.

    With no gain given, cf32 keeps the values, and integers take a power of two that suits the first samples.
    """

    def __init__(self, format: str, gain: float | None = None) -> None:
        self.format = SampleFormat.named(format)
        if self.format not in (CF32, *_LEVELS):
            raise InputError(f"captures are written as cf32, ci16 or ci8, not as {format}")
        self.gain = gain or (1.0 if self.format == CF32 else None)
        self.clipped = 0  # samples, over all antennas

    def encode(self, samples: Complexes) -> memoryview:
        samples = np.ascontiguousarray(samples, np.complex64)
        if self.format == CF32:
            return (samples if self.gain == 1 else samples * np.float32(self.gain)).data
        values = np.nan_to_num(samples.view(np.float32), nan=0.0, posinf=0.0, neginf=0.0)
        if self.gain is None:
            level = np.sqrt(2 * np.square(values, dtype=np.float64).mean()) or 1.0
            self.gain = 2.0 ** round(np.log2(_LEVELS[self.format] / level))
        full_scale = -np.iinfo(self.format.component).min
        values = np.rint(values * np.float32(self.gain * full_scale))
        kept = values.clip(-full_scale, full_scale - 1)
        self.clipped += int(np.count_nonzero((kept != values).view(np.uint16)))
        return kept.astype(self.format.component).data


class RawWriter:
    """Interleaved samples with no header, to an open file or to a path that is opened at the first write."""

    def __init__(self, target: Path | BinaryIO, *, format: str = "cf32", gain: float | None = 1.0) -> None:
        self._target, self._encoder = target, SampleEncoder(format, gain)
        self._file: BinaryIO | None = None

    @property
    def clipped(self) -> int:
        return self._encoder.clipped

    def write(self, samples: Complexes, start: int | None = None) -> None:
        """Append (time, antennas). A raw file has no place for `start`."""
        if self._file is None:
            self._file = self._target.open("wb") if isinstance(self._target, Path) else self._target
        self._file.write(self._encoder.encode(samples))
        self._file.flush()

    def close(self) -> None:
        if self._file is not None and self._file is not self._target:
            self._file.close()

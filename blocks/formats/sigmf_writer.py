"""Writes a SigMF recording as its samples come."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blocks.formats.sample_formats import CF32, CI16, SampleFormat
from blocks.formats.sigmf_recording import DATA, META
from blocks.formats.signal_metadata import EXTENSION, SignalMetadata
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError

_SIGMF_VERSION = "1.2.0"
_INTEGER_LEVEL = 1 / 32  # RMS: 30 dB below clipping, and 68 dB above the rounding noise
_FULL_SCALE = 32768


def sigmf_paths(path: Path | str) -> tuple[Path, Path]:
    """The metadata and data files of the recording that `path` names, with either extension or none."""
    stem = str(path).removesuffix(META if str(path).endswith(META) else DATA)
    return Path(stem + META), Path(stem + DATA)


class SigmfWriter:
    """A recording in cf32 or ci16. It can be read from the first `write` on, and is complete after `close`.

    Samples are multiplied by `gain`, and the link's noise power follows. With no gain given, cf32 keeps
    the values, and ci16 takes a power of two that suits the first samples.
    """

    def __init__(
        self,
        path: Path | str,
        *,
        format: str = "cf32",
        sample_rate: float | None = None,
        frequency: float | None = None,
        metadata: SignalMetadata | None = None,
        gain: float | None = None,
    ) -> None:
        self._format = SampleFormat.named(format)
        if self._format not in (CF32, CI16):
            raise InputError(f"captures are written as cf32 or ci16, not as {format}")
        self.meta_path, self.data_path = sigmf_paths(path)
        self._sample_rate, self._frequency = sample_rate, frequency
        self._metadata = metadata or SignalMetadata()
        self._gain = gain or (1.0 if self._format == CF32 else None)
        self._file: BinaryIO | None = None
        self._segments: list[dict[str, Any]] = []
        self._antennas = 1
        self._next = 0  # the stream index that would follow with no gap
        self.length = 0
        self.clipped = 0  # samples, over all antennas

    def write(self, samples: Complexes, start: int | None = None) -> None:
        """Append (time, antennas). `start` is their index in the stream: a jump is recorded as a gap."""
        if not len(samples):
            return
        start = self._next if start is None else start
        if self._segments and (samples.shape[1] != self._antennas or start < self._next):
            raise ValueError("a recording keeps its antennas, and only goes forward")
        if start != self._next or not self._segments:
            self._segments.append(self._segment(start))
        stored = self._encode(np.ascontiguousarray(samples, np.complex64))
        if self._file is None:
            self._antennas = samples.shape[1]
            self._file = self.data_path.open("wb")
            self._write_metadata(self.document())
        self._file.write(stored.data)
        self.length += len(samples)
        self._next = start + len(samples)

    def close(self) -> None:
        """Finish the recording. If it got no samples, no file is touched."""
        if self._file is None or self._file.closed:
            return
        self._file.close()
        document = self.document()
        self._write_metadata(document)
        from sigmf.validate import validate  # slow to import

        validate(document)

    def document(self) -> dict[str, Any]:
        """The metadata of what has been written."""
        metadata = self._metadata
        if link := metadata.link:
            metadata = replace(
                metadata, link=replace(link, noise_power=link.noise_power * (self._gain or 1) ** 2)
            )
        top = {
            "core:datatype": self._format.name,
            "core:version": _SIGMF_VERSION,
            "core:num_channels": self._antennas,
            **({"core:sample_rate": self._sample_rate} if self._sample_rate else {}),
            "core:recorder": "urasdr",
            "core:extensions": [EXTENSION],
        }
        return {"global": top | metadata.to_sigmf(), "captures": self._segments, "annotations": []}

    def _segment(self, start: int) -> dict[str, Any]:
        frequency = {} if self._frequency is None else {"core:frequency": self._frequency}
        return {"core:sample_start": self.length, "core:global_index": int(start), **frequency}

    def _encode(self, samples: Complexes) -> np.ndarray:
        if self._format == CF32:
            return samples if self._gain == 1 else samples * np.float32(self._gain)
        values = np.nan_to_num(samples.view(np.float32), nan=0.0, posinf=0.0, neginf=0.0)
        if self._gain is None:
            level = np.sqrt(2 * np.square(values, dtype=np.float64).mean()) or 1.0
            self._gain = 2.0 ** round(np.log2(_INTEGER_LEVEL / level))
        values = np.rint(values * np.float32(self._gain * _FULL_SCALE))
        kept = values.clip(-_FULL_SCALE, _FULL_SCALE - 1)
        self.clipped += int(np.count_nonzero((kept != values).view(np.uint16)))
        return kept.astype(CI16.component)

    def _write_metadata(self, document: dict[str, Any]) -> None:
        self.meta_path.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def write_sigmf(path: Path | str, samples: Complexes, metadata: SignalMetadata | None = None) -> None:
    """Save (time, antennas) as a cf32 recording."""
    writer = SigmfWriter(path, metadata=metadata)
    writer.write(samples)
    writer.close()

"""Writes a SigMF recording as its samples come."""

import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from blocks.formats.clock import SampleClock
from blocks.formats.sigmf.folders import DATA, META
from blocks.formats.signal_metadata import EXTENSION, SignalMetadata
from blocks.formats.writing import SampleEncoder
from txsim._support.arrays import Complexes

_SIGMF_VERSION = "1.2.0"
_SAVING_SHARE = 0.01  # of the time, at most, goes into saving the metadata after gaps


def sigmf_paths(path: Path | str) -> tuple[Path, Path]:
    """The metadata and data files of the recording that `path` names, with either extension or none."""
    stem = str(path).removesuffix(META if str(path).endswith(META) else DATA)
    return Path(stem + META), Path(stem + DATA)


class SigmfWriter:
    """A recording in cf32, ci16 or ci8. It can be read from the first `write` on, and `close` completes it.

    Samples are multiplied by `gain`, and the link's noise power follows. With no gain given, cf32 keeps
    the values, and integers take a power of two that suits the first samples. A `clock` gives each segment
    its time, and the recording its sample rate if none is given.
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
        clock: SampleClock | None = None,
    ) -> None:
        self._encoder, self._clock = SampleEncoder(format, gain), clock or SampleClock()
        self.meta_path, self.data_path = sigmf_paths(path)
        self._sample_rate, self.frequency = sample_rate, frequency
        self.metadata = metadata or SignalMetadata()
        self._file: BinaryIO | None = None
        self._segments: list[dict[str, Any]] = []
        self._antennas = 1
        self._next: int | None = None  # the stream index that would follow with no gap
        self._saved, self._next_saving = 0, 0.0  # the segments in the metadata file, and when to add more
        self.length = 0

    @property
    def clipped(self) -> int:
        """Samples, over all antennas."""
        return self._encoder.clipped

    def write(self, samples: Complexes, start: int | None = None) -> None:
        """Append (time, antennas). `start` is their index in the stream: a jump is recorded as a gap."""
        if not len(samples):
            return
        start = (self._next or 0) if start is None else start
        if self._segments and (samples.shape[1] != self._antennas or start < (self._next or 0)):
            raise ValueError("a recording keeps its antennas, and only goes forward")
        if start != self._next or self.frequency != self._segments[-1].get("core:frequency"):
            self._segments.append(self._segment(start))
        stored = self._encoder.encode(samples)
        if self._file is None:
            self._antennas = samples.shape[1]
            self._file = self.data_path.open("wb")
        self._file.write(stored)
        self.length += len(samples)
        self._next = start + len(samples)
        # So that a recorder which is killed leaves its gaps on record.
        if self._saved < len(self._segments) and (began := time.monotonic()) >= self._next_saving:
            self._file.flush()
            self._write_metadata(self.document())
            self._saved, self._next_saving = (
                len(self._segments),
                began + (time.monotonic() - began) / _SAVING_SHARE,
            )

    def restart(self) -> None:
        """Let the next `start` go back, as that of a sender which began anew. It is read as a break."""
        self._next = None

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
        metadata, sample_rate = self.metadata, self._sample_rate or self._clock.sample_rate
        if link := metadata.link:
            metadata = replace(
                metadata, link=replace(link, noise_power=link.noise_power * (self._encoder.gain or 1) ** 2)
            )
        top = {
            "core:datatype": self._encoder.format.name,
            "core:version": _SIGMF_VERSION,
            "core:num_channels": self._antennas,
            **({"core:sample_rate": sample_rate} if sample_rate else {}),
            "core:recorder": "urasdr",
            "core:extensions": [EXTENSION],
        }
        return {"global": top | metadata.to_sigmf(), "captures": self._segments, "annotations": []}

    def _segment(self, start: int) -> dict[str, Any]:
        values = {
            "core:sample_start": self.length,
            "core:global_index": int(start),
            "core:frequency": self.frequency,
            "core:datetime": self._clock.iso(start),
        }
        return {key: value for key, value in values.items() if value is not None}

    def _write_metadata(self, document: dict[str, Any]) -> None:
        self.meta_path.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def write_sigmf(path: Path | str, samples: Complexes, metadata: SignalMetadata | None = None) -> None:
    """Save (time, antennas) as a cf32 recording."""
    writer = SigmfWriter(path, metadata=metadata)
    writer.write(samples)
    writer.close()

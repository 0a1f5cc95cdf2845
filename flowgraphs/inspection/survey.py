"""One pass over a recording."""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from blocks.captures import CaptureSource
from blocks.formats import Capture
from blocks.formats.storage import Storage
from blocks.packets import Samples
from flowgraphs.inspection.meters import SPECTRUM_BINS, AntennaLevel, LevelMeter, SpectrumMeter
from rxchain.sync import TimingMetric, timing_metric
from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.pulse import Pulse
from txsim.waveform import Waveform

_RUN_VALUES = 1 << 18
_FEWEST_SLOTS, _MOST_SLOTS = 4, 16  # for the timing metric
_SCANNED_VALUES = 1 << 23


@dataclass(frozen=True, kw_only=True)
class Survey:
    capture: Capture
    waveform: Waveform
    pulse: Pulse
    start: int  # of the part that was measured, in the file
    length: int
    levels: list[AntennaLevel]
    spectrum: Reals  # (frequencies, antennas)
    metric: TimingMetric | None  # None if there are under two slots in one piece
    metric_start: int  # the file's sample that the metric's starts count from
    warnings: list[str]

    @property
    def signal_found(self) -> bool:
        return self.metric is not None and bool(self.metric.peak[2] > self.metric.threshold)


@dataclass
class _Piece:
    start: int  # in the stream
    length: int = 0
    runs: list[Complexes] = field(default_factory=list)


class _Excerpt:
    """Keeps the first few slots that have no gap between them, or else the longest such piece."""

    def __init__(self, slot_samples: float, antennas: int) -> None:
        self._enough = math.ceil(_FEWEST_SLOTS * slot_samples)
        self._most = max(
            self._enough, min(math.ceil(_MOST_SLOTS * slot_samples), _SCANNED_VALUES // antennas)
        )
        self._current = self.best = _Piece(0)

    def add(self, packet: Samples) -> None:
        if packet.start != self._current.start + self._current.length:
            if self.best.length >= self._enough:
                return
            self._current = _Piece(packet.start)
        piece = self._current
        if piece.length < self._most:
            piece.runs.append(packet.samples[: self._most - piece.length])
            piece.length += len(piece.runs[-1])
        self.best = max(self.best, piece, key=lambda piece: piece.length)


def survey(
    capture: Capture, waveform: Waveform, pulse: Pulse, start: int = 0, count: int | None = None
) -> Survey:
    """Measure `count` samples from `start`, or all the rest."""
    levels = LevelMeter(capture.antennas, integers=not capture.sample_format.startswith("cf"))
    spectrum = SpectrumMeter(capture.antennas)
    slot_samples = waveform.slot_length * pulse.samples_per_symbol
    excerpt = _Excerpt(slot_samples, capture.antennas)
    chunk = max(SPECTRUM_BINS, _RUN_VALUES // capture.antennas)
    stop = None if count is None else start + count
    source = CaptureSource(capture, chunk=chunk, offset=capture.stream_index(start), start=start, stop=stop)
    for packet in filter(None, source.packets()):
        levels.add(packet.samples)
        spectrum.add(packet.samples)
        excerpt.add(packet)
    if not levels.length:
        raise InputError(f"the capture has no samples from sample {start:,} on")
    metric = None
    if excerpt.best.length >= 2 * slot_samples:
        samples = np.concatenate(excerpt.best.runs)
        metric = timing_metric(samples, waveform, pulse.samples_per_symbol, pulse.rolloff)
    checksums = capture.checksums if levels.length == capture.length else ()
    changed = [data.name for data, digest in checksums if _sha512(data) != digest]
    return Survey(
        capture=capture,
        waveform=waveform,
        pulse=pulse,
        start=start,
        length=levels.length,
        levels=levels.levels(),
        spectrum=spectrum.powers(),
        metric=metric,
        metric_start=capture.file_index(excerpt.best.start),
        warnings=capture.warnings
        + [f"{name} does not match its core:sha512, so it has changed" for name in changed],
    )


def _sha512(data: Storage, step: int = 1 << 20) -> str:
    digest = hashlib.sha512()
    for offset in range(0, data.size, step):
        digest.update(data.read(offset, step))
    return digest.hexdigest()

"""One pass over a recording."""

import hashlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from blocks.captures import CaptureSource
from blocks.formats import Capture
from blocks.formats.reading.storage import Storage
from blocks.frontend.tune import Tuning
from blocks.packets import Samples
from flowgraphs.inspection.meters import SPECTRUM_BINS, AntennaLevel, LevelMeter, SpectrumMeter
from flowgraphs.runs.settings import Timing
from rxchain import JointReceiver
from rxchain.sync import Leveller, TimingMetric, timing_metric
from rxchain.sync.acquisition.search import Found
from rxchain.sync.conditioning.conversion import Band
from rxchain.sync.conditioning.spectrum import CoarseCarrier
from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.pulse import Pulse
from txsim.waveform import Waveform

_RUN_VALUES = 1 << 18
_FEWEST_SLOTS, _MOST_SLOTS = 4, 16  # for the timing metric
_SCANNED_VALUES = 1 << 23


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What was measured of a recording, and the signal that was found in it."""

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
    timing: Timing = field(default_factory=Timing)  # as stated
    signal: Found | None = None  # in the file's samples, and from its centre
    foreign: float | None = None  # where the spectrum looks like the signal's, in vain; in symbol rates

    @property
    def signal_found(self) -> bool:
        """Whether messages were decoded. Other waveforms can look like pilots."""
        return self.signal is not None


@dataclass
class _Unbroken:
    start: int  # in the stream
    length: int = 0
    runs: list[Complexes] = field(default_factory=list)


class _FirstSlots:
    """Keeps the first few slots that have no gap between them, or else the longest such piece."""

    def __init__(self, waveform: Waveform, samples_per_symbol: float, antennas: int) -> None:
        slot_samples = waveform.slot_length * samples_per_symbol
        slots = max(_MOST_SLOTS, 2 * waveform.slots * waveform.repeats)
        self._enough = math.ceil(_FEWEST_SLOTS * slot_samples)
        self._most = max(self._enough, min(math.ceil(slots * slot_samples), _SCANNED_VALUES // antennas))
        self._current = self.best = _Unbroken(0)

    def add(self, packet: Samples) -> None:
        if packet.start != self._current.start + self._current.length:
            if self.best.length >= self._enough:
                return
            self._current = _Unbroken(packet.start)
        piece = self._current
        if piece.length < self._most:
            piece.runs.append(packet.samples[: self._most - piece.length])
            piece.length += len(piece.runs[-1])
        self.best = max(self.best, piece, key=lambda piece: piece.length)


def survey(
    capture: Capture,
    waveform: Waveform,
    pulse: Pulse,
    start: int = 0,
    count: int | None = None,
    timing: Timing | None = None,
) -> Survey:
    """Measure `count` samples from `start`, or all the rest. A `timing` takes the place of the pulse."""
    timing = timing or Timing(samples_per_symbol=pulse.samples_per_symbol, rolloff=pulse.rolloff)
    levels = LevelMeter(capture.antennas, integers=not capture.sample_format.startswith("cf"))
    spectrum = SpectrumMeter(capture.antennas)
    slot_samples = waveform.slot_length * timing.samples_per_symbol
    excerpt = _FirstSlots(waveform, timing.samples_per_symbol, capture.antennas)
    chunk = max(SPECTRUM_BINS, _RUN_VALUES // capture.antennas)
    stop = None if count is None else start + count
    source = CaptureSource(capture, chunk=chunk, offset=capture.stream_index(start), start=start, stop=stop)
    for packet in filter(None, source.packets()):
        levels.add(packet.samples)
        spectrum.add(packet.samples)
        excerpt.add(packet)
    if not levels.length:
        raise InputError(f"the capture has no samples from sample {start:,} on")
    metric, signal, foreign, first = None, None, None, capture.file_index(excerpt.best.start)
    if excerpt.best.length >= 2 * slot_samples:
        metric, signal, foreign = _search(np.concatenate(excerpt.best.runs), waveform, timing)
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
        metric_start=first,
        timing=timing,
        signal=signal and replace(signal, start=first + signal.start % slot_samples),
        foreign=foreign,
        warnings=capture.warnings
        + [f"{name} does not match its core:sha512, so it has changed" for name in changed],
    )


def tuning_of(timing: Timing) -> Tuning:
    """What it states in hertz."""
    return Tuning(symbol_rate=timing.symbol_rate, tune=timing.tune, radio_frequency=timing.radio_frequency)


def _search(
    samples: Complexes, waveform: Waveform, timing: Timing
) -> tuple[TimingMetric, Found | None, float | None]:
    """The timing metric at the likeliest carrier, the signal if there is one, and else any foreign one."""
    band = Band(timing.samples_per_symbol, timing.rolloff)
    search = tuning_of(timing).search(JointReceiver(waveform), band, timing.user_offsets)
    leveller = Leveller(band.source_pulse, waveform.slot_length, samples.shape[1], live=False)
    for run in [*leveller.level(0, samples), *leveller.finish()]:
        list(search.keep(*run))
    signal = search.trial(CoarseCarrier(search.near))
    if signal is None and band.shaped:
        signal = search.survey(last_chance=True)
    start, tuned, channel = search.channel(signal.carrier if signal else search.refused or search.near)
    channel = channel[: round(_MOST_SLOTS * waveform.slot_length * band.pulse.samples_per_symbol)]
    sign = -1 if signal and signal.inverted else 1
    metric = timing_metric(
        channel.conj() if sign < 0 else channel, waveform, band.pulse.samples_per_symbol, band.rolloff
    )
    best, carrier, score = metric.peak
    metric = replace(
        metric,
        starts=start + band.decimation * metric.starts,
        carriers=tuned + sign * metric.carriers,
        peak=(start + band.decimation * best, tuned + sign * carrier, score),
    )
    return metric, signal, None if signal else search.refused


def _sha512(data: Storage, step: int = 1 << 20) -> str:
    digest = hashlib.sha512()
    for offset in range(0, data.size, step):
        digest.update(data.read(offset, step))
    return digest.hexdigest()

"""Sinks that keep a stream's last moments for the page. They cost the same, whoever is watching."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from blocks import DecodedSlot, Samples, Sink
from txsim._support.arrays import Complexes, Reals

BINS = 512
KEPT_SPECTRA, KEPT_SLOTS = 150, 120
_SPECTRUM_PERIOD = 0.2  # seconds
_SEGMENTS = 16  # at most, in one spectrum
_SPECTRUM_ANTENNAS = 8  # at most; levels are measured on all
_LEAST_POWER = 1e-20


class Spectrum(NamedTuple):
    """Powers are in dB from a sample of size 1, and white noise shows its own power in every bin."""

    number: int
    bins_db: Reals  # (BINS,), from −1/2 to 1/2 of the sample rate
    levels_db: Reals  # (antennas,)


class SlotRecord(NamedTuple):
    slot: DecodedSlot
    latency: float | None  # seconds


class SpectrumMonitor(Sink):
    """Measures five spectra a second, each from a few segments, so its cost does not grow with the rate."""

    accepts = (Samples,)

    def __init__(self) -> None:
        self.spectra: deque[Spectrum] = deque(maxlen=KEPT_SPECTRA)
        window = np.hanning(BINS + 1)[:-1]
        self._window = (window / np.linalg.norm(window)).astype(np.float32)[:, None]
        self._segments: list[Complexes] = []
        self._begun: Complexes | None = None  # from packets that are shorter than a segment
        self._taken = self._measured = time.monotonic() - _SPECTRUM_PERIOD

    def work(self, packet: Samples) -> None:
        now = time.monotonic()
        wanted = min(int((now - self._taken) * _SEGMENTS / _SPECTRUM_PERIOD), _SEGMENTS)
        if not wanted:
            return
        samples = packet.samples if self._begun is None else np.concatenate([self._begun, packet.samples])
        self._begun = samples.copy() if len(samples) < BINS else None
        if self._begun is not None:
            return
        starts = np.linspace(0, len(samples) - BINS, min(wanted, len(samples) // BINS), dtype=int)
        self._segments += [samples[start : start + BINS].astype(np.complex64) for start in starts]
        self._taken = now
        if now - self._measured >= _SPECTRUM_PERIOD:
            self._measure(np.stack(self._segments))
            self._segments, self._measured = [], now

    def _measure(self, segments: Complexes) -> None:
        """`segments` is (count, BINS, antennas)."""
        antennas = segments.shape[2]
        parts = segments.view(np.float32).reshape(-1, 2 * antennas)
        with np.errstate(all="ignore"):  # samples may be NaN or infinite
            levels = np.einsum("tp,tp->p", parts, parts).reshape(antennas, 2).sum(axis=1) / len(parts)
            chosen = segments[:, :, :: -(-antennas // _SPECTRUM_ANTENNAS)]
            powers = (np.abs(np.fft.fft(chosen * self._window, axis=1)) ** 2).mean(axis=(0, 2))
        number = self.spectra[-1].number + 1 if self.spectra else 1
        self.spectra.append(Spectrum(number, _decibels(np.fft.fftshift(powers)), _decibels(levels)))


class SlotMonitor(Sink):
    """Keeps the last slots, and the last ones that held messages."""

    accepts = (DecodedSlot,)

    def __init__(self) -> None:
        self.slots: deque[SlotRecord] = deque(maxlen=KEPT_SLOTS)
        self.occupied: deque[DecodedSlot] = deque(maxlen=KEPT_SLOTS)

    def work(self, packet: DecodedSlot) -> None:
        timed = packet.position.due and not packet.dropped
        self.slots.append(SlotRecord(packet, time.monotonic() - packet.position.due if timed else None))
        if packet.payloads:
            self.occupied.append(packet)


def _decibels(powers: Reals) -> Reals:
    return 10 * np.log10(np.where(np.isfinite(powers), powers, 0) + _LEAST_POWER)

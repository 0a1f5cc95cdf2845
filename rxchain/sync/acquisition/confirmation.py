"""Decoding slots at a candidate timing, and what their messages then tell about it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rxchain.receiver import Receiver, UnusableSlotError
from rxchain.sync.metric import live_antennas, sync_metric
from rxchain.sync.tracking.kalman import KalmanFilter
from rxchain.sync.tracking.tracker import TIMING_PROBE, Tracker, peak_of
from txsim._support.arrays import Complexes, Reals
from txsim.encoder import encode
from txsim.pulse import rotate
from txsim.waveform import Waveform
from txsim.whitening import messages_of

_NARROW, _WIDE = range(-1, 2), range(-6, 7)  # steps of a probe


@dataclass(frozen=True)
class Witness:
    """A slot that gave messages."""

    slot: int  # of its first sub-frame
    signals: Complexes  # (messages, slot_length)
    basis: Complexes  # (messages, slot_length): orthonormal, conjugate, and spanning their signals
    noise_power: float  # of all that they leave unexplained
    snr: float  # of one message at one antenna, over the whole slot
    gain: float  # the log-likelihood that they add
    complete: bool  # they account for most of the pilots that stand out

    def energy(self, symbols: Complexes) -> float:
        """What the messages explain of symbols (slot_length, antennas), over the noise power."""
        return _energy(self.basis @ symbols) / self.noise_power


def sub_frames(waveform: Waveform, slot: int) -> range:
    """A slot and its repeats."""
    return range(slot, slot + waveform.repeats * waveform.slots, waveform.slots)


def gather(tracker: Tracker, slots: range, late: float = 0.0) -> Complexes:
    """Slots side by side (slot_length, slots·antennas), without tones."""
    return tracker.cleaned(np.hstack([tracker.symbols(slot, late) for slot in slots]))


def witness(receiver: Receiver, tracker: Tracker, slot: int) -> Witness | None:
    """Decode one slot; None if it gives no message."""
    received = np.hstack([tracker.symbols(each) for each in sub_frames(tracker.waveform, slot)])
    alive = live_antennas(received)
    if not alive.any():
        return None
    try:
        payloads = receiver.decode_slot(received[:, alive]).payloads
    except UnusableSlotError:
        return None
    if not 0 < len(payloads) < len(received):
        return None
    received = tracker.cleaned(received)
    signals = _signals(receiver.waveform, payloads, received)
    basis = np.linalg.qr(signals.T).Q.conj().T
    total, explained, antennas = _energy(received), _energy(basis @ received), int(alive.sum())
    noise_power = max(total - explained, 1e-6 * total) / ((len(received) - len(payloads)) * antennas)
    terms = len(payloads) * antennas
    snr = max(explained / noise_power / terms - 1, 0)
    gain = terms * (snr - math.log1p(snr))
    # Among 2^B messages some fit noise well. True ones fit better than the best of those would.
    if gain < len(payloads) * receiver.waveform.payload_bits * math.log(2):
        return None
    complete = _accounts_for_pilots(receiver.waveform, received, basis)
    return Witness(slot, signals, basis, noise_power, snr, gain, complete)


def _accounts_for_pilots(waveform: Waveform, received: Complexes, basis: Complexes) -> bool:
    """A strong signal that is cut at the wrong place may still give a message, but one that fits it badly."""
    residual = received - basis.conj().T @ (basis @ received)
    left = sync_metric(waveform, residual) * (_energy(residual) / _energy(received)) ** 2
    return left < 0.2 * sync_metric(waveform, received) + 3


def sharpen(tracker: Tracker, found: Witness) -> None:
    """Correct the tracker by the messages' whole signals, which tell far more than their pilots do."""
    length, slots = tracker.waveform.slot_length, sub_frames(tracker.waveform, found.slot)
    half, carrier_probe = len(slots) // 2, 0.2 / length
    # A frame of repeats is long enough for its two halves to show the drift.
    for part in filter(None, (slots[:half], slots[half:])):
        time, received = (part[0] + part[-1] + 1) * length / 2, gather(tracker, part)
        steps = _WIDE if tracker.delay.spread(time) > TIMING_PROBE / 2 and half else _NARROW
        energies = [found.energy(gather(tracker, part, step * TIMING_PROBE)) for step in steps]
        _correct(tracker.delay, time, TIMING_PROBE, energies)
        energies = [found.energy(rotate(received, -step * carrier_probe)) for step in _NARROW]
        _correct(tracker.carrier, time, carrier_probe, energies)


def _correct(trend: KalmanFilter, time: float, probe: float, energies: list[float]) -> None:
    """Move a trend to the top of log-likelihoods that were taken one `probe` apart on both sides of it."""
    best = 1 + int(np.argmax(energies[1:-1]))
    error, bend = peak_of(*energies[best - 1 : best + 2])
    variance = probe**2 * (2 / bend + (0.15 * error) ** 2) + (trend.tolerance / 20) ** 2
    trend.correct(time, trend.at(time) + (best - len(energies) // 2 + error) * probe, variance, trusted=True)


def frame_evidence(tracker: Tracker, witnesses: list[Witness], seen: range) -> Reals:
    """The log-likelihood (repeats·slots,) that a frame starts at each slot number, modulo its length.

    Each message is in one run of sub-frames, and votes for every frame that would hold that run.
    """
    repeats, slots = tracker.waveform.repeats, tracker.waveform.slots
    evidence = np.zeros(repeats * slots)
    for found in witnesses:
        nearby = range(found.slot - (repeats - 1) * slots, found.slot + (2 * repeats - 1) * slots, slots)
        runs = sliding_window_view(_presence(tracker, found, nearby, seen), repeats, axis=0).sum(axis=2)
        best = np.full((len(evidence), len(found.signals)), -np.inf)
        for first, run in zip(nearby, runs, strict=False):
            starts = np.arange(first - slots + 1, first + 1) % len(best)
            best[starts] = np.maximum(best[starts], run)
        evidence += best.sum(axis=1)
    return evidence


def _presence(tracker: Tracker, found: Witness, slots: range, seen: range) -> Reals:
    """The log-likelihood ratio (slots, messages) that each message, faded anew, is in each slot."""
    # Each row picks out one message's channel, nulls the others', and passes noise at its own power.
    fitter = np.linalg.pinv(found.signals.T)
    fitter /= np.linalg.norm(fitter, axis=1, keepdims=True)
    ratios = np.zeros((len(slots), len(fitter)))
    for row, slot in zip(ratios, slots, strict=True):
        if slot in seen and (symbols := tracker.cleaned(tracker.symbols(slot))).any():
            antennas = int(live_antennas(symbols).sum()) or 1
            remainder = (_energy(symbols) - _energy(found.basis @ symbols)) / (len(symbols) - len(fitter))
            energies = np.linalg.norm(fitter @ symbols, axis=1) ** 2 / max(
                remainder / antennas, found.noise_power
            )
            row += energies * found.snr / (1 + found.snr) - antennas * math.log1p(found.snr)
    return ratios


def _signals(waveform: Waveform, payloads: list[str], received: Complexes) -> Complexes:
    """Each message's signal (messages, slot_length), in the group that fits the slot best."""
    messages = messages_of(waveform, payloads)
    options = np.stack(
        [encode(waveform, messages, np.full(len(messages), g)) for g in range(waveform.groups)]
    )
    fits = np.linalg.norm(options.conj() @ received, axis=2)
    return options[fits.argmax(axis=0), np.arange(len(messages))]


def _energy(values: Complexes) -> float:
    return float(np.linalg.norm(values.astype(np.complex128)) ** 2)

"""Decoding slots at a candidate timing, and what their messages then tell about it."""

import math
from dataclasses import dataclass

import numpy as np

from rxchain.receiver import Receiver, UnusableSlotError
from rxchain.sync.concentration import live_antennas
from rxchain.sync.tracker import TIMING_PROBE, Tracker, peak_of
from txsim.arrays import Complexes, Reals
from txsim.encoder import encode
from txsim.pulse import rotate
from txsim.waveform import Waveform
from txsim.whitening import messages_of


@dataclass(frozen=True)
class Witness:
    """A slot that gave messages."""

    slot: int  # of its first sub-frame
    basis: Complexes  # (messages, slot_length): orthonormal, conjugate, and spanning their signals
    noise_power: float  # of all that they leave unexplained
    gain: float  # the log-likelihood that they add

    def energy(self, symbols: Complexes) -> float:
        """What the messages explain of symbols (slot_length, antennas), over the noise power."""
        return _energy(self.basis @ symbols) / self.noise_power


def sub_frames(waveform: Waveform, slot: int) -> range:
    """A slot and its repeats."""
    return range(slot, slot + waveform.repeats * waveform.slots, waveform.slots)


def gather(tracker: Tracker, slot: int, late: float = 0.0) -> Complexes:
    """A slot as the receiver takes it (slot_length, repeats·antennas), with columns of zeros left in."""
    return np.hstack([tracker.symbols(each, late) for each in sub_frames(tracker.waveform, slot)])


def witness(receiver: Receiver, tracker: Tracker, slot: int) -> Witness | None:
    """Decode one slot; None if it gives no message."""
    received = gather(tracker, slot)
    alive = live_antennas(received)
    if not alive.any():
        return None
    try:
        payloads = receiver.decode_slot(received[:, alive]).payloads
    except UnusableSlotError:
        return None
    if not 0 < len(payloads) < len(received):
        return None
    signals = _signals(receiver.waveform, payloads, received)
    basis = np.linalg.qr(signals.T).Q.conj().T
    total, explained, antennas = _energy(received), _energy(basis @ received), int(alive.sum())
    noise_power = max(total - explained, 1e-6 * total) / ((len(received) - len(payloads)) * antennas)
    return Witness(slot, basis, noise_power, explained / noise_power - len(payloads) * antennas)


def sharpen(tracker: Tracker, found: Witness) -> None:
    """Correct the tracker by the messages' whole signals, which tell far more than their pilots do."""
    length, slots = tracker.waveform.slot_length, sub_frames(tracker.waveform, found.slot)
    time = (slots[0] + slots[-1] + 1) * length / 2
    received, carrier_probe = gather(tracker, found.slot), 0.2 / length
    centre = found.energy(received)
    early, late = gather(tracker, found.slot, -TIMING_PROBE), gather(tracker, found.slot, TIMING_PROBE)
    for trend, probe, below, above in (
        (tracker.delay, TIMING_PROBE, early, late),
        (tracker.carrier, carrier_probe, rotate(received, carrier_probe), rotate(received, -carrier_probe)),
    ):
        error, bend = peak_of(found.energy(below), centre, found.energy(above))
        variance = probe**2 * (2 / bend + (0.15 * error) ** 2) + (trend.tolerance / 2) ** 2
        trend.correct(time, trend.at(time) + error * probe, variance, trusted=True)


def frame_evidence(tracker: Tracker, witnesses: list[Witness]) -> Reals:
    """The log-likelihood (repeats·slots,) that a frame starts at each slot number, modulo its length."""
    repeats, slots = tracker.waveform.repeats, tracker.waveform.slots
    evidence = np.zeros(repeats * slots)
    for found in witnesses:
        nearby = found.slot + slots * np.arange(1 - repeats, 2 * repeats - 1)
        presence = [_presence(tracker, found, int(slot)) for slot in nearby]
        runs = np.convolve(presence, np.ones(repeats), "valid")
        best = np.full(repeats * slots, -np.inf)
        for first, run in zip(nearby, runs, strict=False):
            starts = np.arange(first - slots + 1, first + 1) % len(best)
            best[starts] = np.maximum(best[starts], run)
        evidence += best
    return evidence


def _presence(tracker: Tracker, found: Witness, slot: int) -> float:
    """The log-likelihood ratio that these messages, faded anew, are in another sub-frame's slot."""
    symbols = tracker.symbols(slot)
    terms = len(found.basis) * int(live_antennas(symbols).sum())
    snr = max(found.gain, 0) / max(terms * tracker.waveform.repeats, 1)
    # Other frames' users leak into the basis, so the ratio is scaled by this slot's own remainder.
    explained = found.energy(symbols)
    remainder = _energy(symbols) / found.noise_power - explained
    floor = max(remainder / max(terms, 1) * len(found.basis) / (len(symbols) - len(found.basis)), 1.0)
    return explained / floor * snr / (1 + snr) - terms * math.log1p(snr)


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

"""Under repetition, which sub-frame begins a frame."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rxchain.sync.metric import live_antennas, row_excess
from rxchain.sync.tracking.fit import SlotFit, energy
from rxchain.sync.tracking.tracker import Tracker
from rxchain.tones import without_tones
from txsim._support.arrays import Reals


def run_strengths(tracker: Tracker, slots: range) -> dict[int, float]:
    """For each slot, the strength of its pilots and their repeats, if a frame were to hold them all."""
    waveform = tracker.waveform
    excess = {slot: [row_excess(waveform, pilots) for pilots in tracker.pilots(slot)] for slot in slots}
    strengths = {}
    for first in range(slots.start - (waveform.repeats - 1) * waveform.slots, slots.stop):
        run = [excess[slot] for slot in tracker.sub_frames(first) if slot in excess]
        strengths[first] = float(np.square(np.sum(run, axis=0)).sum())
    return strengths


def frame_strengths(tracker: Tracker, strengths: dict[int, float]) -> Reals:
    """The sum (repeats·slots,) of the runs that make up the frames, if those start at each slot number."""
    slots = tracker.waveform.slots
    by_phase = np.zeros(tracker.waveform.repeats * slots)
    np.add.at(by_phase, np.array(list(strengths)) % len(by_phase), list(strengths.values()))
    return np.convolve(np.concatenate([by_phase, by_phase[: slots - 1]]), np.ones(slots), "valid")


def frame_evidence(tracker: Tracker, fits: dict[int, SlotFit], seen: range) -> Reals:
    """The log-likelihood (repeats·slots,) that a frame starts at each slot number, modulo its length.

    Each message is in one run of sub-frames, and votes for every frame that would hold that run.
    """
    repeats, slots = tracker.waveform.repeats, tracker.waveform.slots
    evidence = np.zeros(repeats * slots)
    for slot, fit in fits.items():
        nearby = range(slot - (repeats - 1) * slots, slot + (2 * repeats - 1) * slots, slots)
        runs = sliding_window_view(_presence(tracker, fit, nearby, seen), repeats, axis=0).sum(axis=2)
        best = np.full((len(evidence), len(fit)), -np.inf)
        for first, run in zip(nearby, runs, strict=False):
            starts = np.arange(first - slots + 1, first + 1) % len(best)
            best[starts] = np.maximum(best[starts], run)
        evidence += best.sum(axis=1)
    return evidence


def _presence(tracker: Tracker, fit: SlotFit, slots: range, seen: range) -> Reals:
    """The log-likelihood ratio (slots, messages) that each message, faded anew, is in each slot."""
    # Each row picks out one message's channel, nulls the others', and passes noise at its own power.
    fitter = np.linalg.pinv(fit.signals.T)
    fitter /= np.linalg.norm(fitter, axis=1, keepdims=True)
    ratios = np.zeros((len(slots), len(fitter)))
    for row, slot in zip(ratios, slots, strict=True):
        if slot in seen and (rows := tracker.cut(slot, fit.window)).any():
            rows = without_tones(rows, tracker.tones_in(slot, fit.window))
            antennas = int(live_antennas(rows).sum()) or 1
            remainder = (energy(rows) - energy(fit.basis @ rows)) / (len(rows) - len(fitter))
            energies = np.linalg.norm(fitter @ rows, axis=1) ** 2 / max(remainder / antennas, fit.noise_power)
            row += energies * fit.snr / (1 + fit.snr) - antennas * math.log1p(fit.snr)
    return ratios

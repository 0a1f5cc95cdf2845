"""The search's view of a recording, for people to look at."""

from dataclasses import dataclass, replace

import numpy as np

from rxchain.sync.acquisition.scan import Scanner
from rxchain.sync.conditioning import Leveller
from rxchain.sync.history import History
from rxchain.sync.metric import pilot_span, row_excess
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.pulse import DEFAULT_ROLLOFF, Pulse
from txsim.waveform import Waveform


@dataclass(frozen=True)
class TimingMetric:
    """How well each slot start and carrier offset fit a recording. No message is decoded for it."""

    scores: Reals  # (carriers, starts), in standard deviations of noise
    carriers: Reals  # as fractions of the symbol rate
    starts: Reals  # in samples, within the first slot length
    threshold: float  # a score that noise rarely passes
    peak: tuple[float, float, float]  # the best start, its carrier and its score
    pilot_energies: Reals  # (slots, rows of all pilots) at the peak, each over its pilot's mean


def timing_metric(
    samples: Complexes, waveform: Waveform, samples_per_symbol: float = 1.0, rolloff: float = DEFAULT_ROLLOFF
) -> TimingMetric:
    """Scan raw samples (time, antennas) of two slots or more."""
    pulse, history = Pulse(samples_per_symbol, rolloff), History()
    slot_samples = waveform.slot_length * samples_per_symbol
    slots = int(len(samples) / slot_samples) - 1
    if slots < 1:
        raise InputError(
            f"{len(samples)} samples are too few to search: two slots take {2 * slot_samples:.0f}"
        )
    equaliser = Leveller(pulse, waveform.slot_length, samples.shape[1])
    for start, run in [*equaliser.level(0, samples.astype(np.complex64, copy=False)), *equaliser.finish()]:
        history.append(start, run)
    scan = Scanner(waveform, pulse).scan(history, 0, slots)
    carrier, start = divmod(int(scan.scores.argmax()), len(scan.starts))
    middle = scan.candidate(carrier, start).timing
    firsts = middle.start + (np.arange(slots) - slots // 2) * waveform.slot_length * middle.step
    cuts = (history.symbols(pulse, replace(middle, start=first), pilot_span(waveform)) for first in firsts)
    pilots = (without_tones(cut, tuple(tone - middle.carrier for tone in scan.tones)) for cut in cuts)
    energies = np.array([1 + row_excess(waveform, symbols).ravel() for symbols in pilots])
    starts = scan.starts - scan.starts[0]
    peak = float(starts[start]), float(scan.carriers[carrier]), float(scan.scores[carrier, start])
    return TimingMetric(scan.scores, scan.carriers, starts, scan.threshold, peak, energies)

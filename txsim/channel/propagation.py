"""From what the users send to what the antennas receive: Y = Σ x_k·h_kᵀ + Z, with unit noise power."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.channel.fading import paths, phasors
from txsim.channel.model import MAX_ANTENNAS, ChannelModel, read_vectors
from txsim.channel.noise import complex_normal
from txsim.encoder import encode
from txsim.pulse import DEFAULT_ROLLOFF
from txsim.seeds import Draw, generator
from txsim.users import Transmission
from txsim.waveform import Link, Waveform
from txsim.whitening import messages_of

MAX_FRAME_BYTES = 2 << 30
_PULSE_REACH = 8  # symbols, beyond which a raised cosine is under −60 dB


@dataclass(frozen=True, kw_only=True)
class Channel:
    """Block fading, drawn anew in each sub-frame, and white noise. No draw depends on Eb/N0."""

    antennas: int = 50  # M
    ebn0_db: float
    model: ChannelModel = field(default_factory=ChannelModel)
    noisy: bool = True

    def __post_init__(self) -> None:
        Link(users=0, ebn0_db=self.ebn0_db)
        if not 1 <= self.antennas <= MAX_ANTENNAS:
            raise InputError(f"the number of antennas must be from 1 to {MAX_ANTENNAS}, not {self.antennas}")
        path = self.model.vectors
        if path is not None and (antennas := read_vectors(path).shape[1]) != self.antennas:
            raise InputError(
                f"the vectors in {path} are for {antennas} antennas, not {self.antennas}: "
                "change the number of antennas, or save one vector in each row"
            )

    def check_size(self, waveform: Waveform, users: int) -> None:
        """Refuse a frame that would not fit in memory."""
        values = (
            waveform.frame_length + users * waveform.repeats
        ) * self.antennas + users * waveform.slot_length
        if 8 * values > MAX_FRAME_BYTES:
            raise InputError(
                f"a frame needs {8 * values / 2**30:.1f} GiB, and the limit is {MAX_FRAME_BYTES >> 30}: "
                "use fewer users or antennas, or a shorter frame"
            )

    def receive(self, transmission: Transmission, seed: int = 0) -> Complexes:
        """One frame's samples (frame_length, antennas)."""
        waveform, frame = transmission.waveform, transmission.frame
        self.check_size(waveform, len(transmission.payloads))
        shape = waveform.frame_length, self.antennas
        if self.noisy:
            samples = complex_normal(generator(seed, Draw.NOISE, frame), shape)
        else:
            samples = np.zeros(shape, np.complex64)
        if transmission.payloads:
            self._add_users(samples, transmission, seed)
        if self.model.jammer_db is not None:
            times = frame * waveform.frame_length + np.arange(waveform.frame_length)
            tone = 10 ** (self.model.jammer_db / 20) * phasors(self.model.jammer_frequency * times)
            samples += np.outer(tone, phasors(generator(seed, Draw.JAMMER).random(self.antennas)))
        return samples

    def _add_users(self, samples: Complexes, transmission: Transmission, seed: int) -> None:
        waveform = transmission.waveform
        signals = self._signals(transmission, seed)
        amplitudes = self._amplitudes(transmission, seed)[:, None]
        spill = (signals.shape[1] - waveform.slot_length) // 2
        bounds = np.searchsorted(transmission.slots, np.arange(waveform.slots + 1)).tolist()
        shape = waveform.repeats, len(signals), self.antennas
        for shift, gains in paths(self.model, shape, waveform.slot_length, transmission.frame, seed):
            shifted = signals * phasors(shift * np.arange(signals.shape[1])) if shift else signals
            gains = gains * amplitudes
            for slot, (first, last) in enumerate(pairwise(bounds)):
                for repeat, arrival in enumerate(shifted[first:last].T @ gains[:, first:last]):
                    _add_at(samples, (repeat * waveform.slots + slot) * waveform.slot_length - spill, arrival)

    def _signals(self, transmission: Transmission, seed: int) -> Complexes:
        """Each user's slot at unit data power, as its own clock and oscillator send it."""
        waveform, frame = transmission.waveform, transmission.frame
        signals = encode(waveform, messages_of(waveform, transmission.payloads), transmission.groups)
        if most := self.model.user_timing_offset:
            delays = generator(seed, Draw.DELAYS, frame).uniform(-most, most, len(signals))
            signals = _delayed(signals, delays, spill=int(most) + _PULSE_REACH)
        if most := self.model.user_carrier_offset:
            offsets = generator(seed, Draw.CARRIERS, frame).uniform(-most, most, len(signals))
            signals *= phasors(np.outer(offsets, np.arange(signals.shape[1])))
        return signals

    def _amplitudes(self, transmission: Transmission, seed: int) -> Reals:
        powers = np.array(transmission.waveform.data_powers(self.ebn0_db))[transmission.groups]
        if spread := self.model.power_spread_db:
            powers *= 10 ** (
                generator(seed, Draw.POWERS, transmission.frame).uniform(0, spread, len(powers)) / 10
            )
        return np.sqrt(powers, dtype=np.float32)


def _delayed(signals: Complexes, delays: Reals, spill: int) -> Complexes:
    """Raised-cosine pulses sampled off their peaks: signals that are longer by `spill` at each end."""
    times = np.arange(-spill, spill + 1) - delays[:, None]
    scaled = DEFAULT_ROLLOFF * times
    taps = np.sinc(times) * np.pi / 4 * (np.sinc(scaled + 0.5) + np.sinc(scaled - 0.5))
    return np.array([np.convolve(*pair) for pair in zip(signals, taps.astype(np.float32), strict=True)])


def _add_at(samples: Complexes, start: int, arrival: Complexes) -> None:
    """What spills over the ends of the frame is left out, so that each frame stands alone."""
    window = samples[max(start, 0) : start + len(arrival)]
    window += arrival[max(-start, 0) :][: len(window)]

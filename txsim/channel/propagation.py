"""From what the users send to what the antennas receive: Y = Σ x_k·h_kᵀ + Z, with unit noise power."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.channel.fading import Ray, rays
from txsim.channel.model import MAX_ANTENNAS, ChannelModel
from txsim.channel.noise import complex_normal, phasors, random_phasors
from txsim.channel.shaping import PULSE_TAIL, delayed_pulses
from txsim.encoder import encode
from txsim.pulse import DEFAULT_ROLLOFF, INTERPOLATOR_BAND
from txsim.seeds import Draw, generator
from txsim.users import Transmission
from txsim.waveform import Link, Waveform
from txsim.whitening import messages_of
from txsim.window import OffsetRange

MAX_FRAME_BYTES = 2 << 30
_USERS_SURVEYED = 64  # to learn a fading model's delays
_POWER_IN_RANGE = 0.9  # of all paths, that the range of timing offsets must cover


@dataclass(frozen=True)
class TimeSpan:
    """Some time at the antennas. Row i is the time start + i / samples_per_symbol, in symbols."""

    samples: Complexes  # (time, antennas)
    start: int  # from the start of frame 0; even, at 1.5 samples a symbol
    samples_per_symbol: float = 1.0  # at 1, the pulse has passed its matched filter
    rolloff: float = DEFAULT_ROLLOFF

    def add(self, start: int, arrival: Complexes) -> None:
        """Add rows at the same rate that begin at the symbol `start`, as far as they overlap."""
        if (row := round((start - self.start) * self.samples_per_symbol)) < 0:
            row, arrival = 0, arrival[-row:]
        overlap = self.samples[row : row + len(arrival)]
        overlap += arrival[: len(overlap)]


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
        if (antennas := self.model.antennas) not in (None, self.antennas):
            source = "paths" if self.model.fading else f"vectors in {self.model.vectors}"
            layout = "use an uplink's" if self.model.fading else "save one vector in each row"
            raise InputError(
                f"the {source} are for {antennas} antennas, not {self.antennas}: "
                f"change the number of antennas, or {layout}"
            )

    @cached_property
    def offsets(self) -> OffsetRange:
        """The range that a receiver is told: the users' own, with the timing widened for late paths.

        It is false if the users are synchronous.
        """
        model = self.model
        if model.fading is None and not model.delay_spread:
            return model.user_offsets
        surveyed = list(rays(model, (1, _USERS_SURVEYED, self.antennas), 1, frame=0, seed=0))
        delays = np.array([np.broadcast_to(ray.delays, (1, _USERS_SURVEYED)) for ray in surveyed])
        powers = np.array([(abs(ray.gains) ** 2).sum(axis=2) for ray in surveyed])
        if not powers.any():
            raise InputError(f"{type(model.fading).__name__}.draw gives no gain but zero")
        late = np.quantile(delays, _POWER_IN_RANGE, weights=powers, method="inverted_cdf")
        tenths = max(math.ceil(10 * late), int(delays.any()))
        return replace(model.user_offsets, timing=round(model.user_timing_offset + tenths / 10, 9))

    @property
    def spill(self) -> int:
        """The most symbols by which a user's signal begins before its slot. Late paths add to its end."""
        return _spill(self.model.user_timing_offset)

    def bandwidth(self, rolloff: float = DEFAULT_ROLLOFF) -> float:
        """The band that holds all users, as a multiple of the symbol rate."""
        return 1 + rolloff + 2 * (self.model.user_carrier_offset + self.model.doppler)

    def oversampling(self, rolloff: float = DEFAULT_ROLLOFF) -> int:
        """The samples a symbol that a stream needs, so that it can be interpolated without loss."""
        return math.ceil(self.bandwidth(rolloff) / INTERPOLATOR_BAND) if self.offsets else 1

    def check_size(self, waveform: Waveform, users: int) -> None:
        """Refuse a frame that would not fit in memory."""
        rate = self.oversampling()
        signal = waveform.slot_length + (2 * self.spill if self.offsets else 0)
        values = (rate * waveform.frame_length + users * waveform.repeats) * self.antennas
        if (size := 8 * (values + users * rate * signal)) > MAX_FRAME_BYTES:
            raise InputError(
                f"a frame needs {size / 2**30:.1f} GiB, and the limit is {MAX_FRAME_BYTES >> 30}: "
                "use fewer users or antennas, or a shorter frame"
            )

    def receive(self, transmission: Transmission, seed: int = 0) -> Complexes:
        """One frame's samples (frame_length, antennas), as if no frame came before or after it."""
        length, frame = transmission.waveform.frame_length, transmission.frame
        span = TimeSpan(self.noise(length, frame, seed), frame * length)
        self.add_users(span, transmission, seed)
        self.add_jammer(span, seed)
        return span.samples

    def noise(self, rows: int, frame: int, seed: int) -> Complexes:
        """The noise (rows, antennas) of a frame, or zeros if there is none."""
        if self.noisy:
            return complex_normal(generator(seed, Draw.NOISE, frame), (rows, self.antennas))
        return np.zeros((rows, self.antennas), np.complex64)

    def add_jammer(self, span: TimeSpan, seed: int) -> None:
        """Add the tone, if there is one."""
        if self.model.jammer_db is not None:
            rate = span.samples_per_symbol
            times = span.start + np.arange(len(span.samples)) / rate
            amplitude = 10 ** (self.model.jammer_db / 20) / math.sqrt(rate)
            tone = amplitude * phasors(self.model.jammer_frequency * times)
            span.samples[:] += np.outer(tone, random_phasors(generator(seed, Draw.JAMMER), self.antennas))

    def add_users(self, span: TimeSpan, transmission: Transmission, seed: int) -> None:
        """Add whatever of a frame's users falls within a span."""
        waveform, users = transmission.waveform, len(transmission.payloads)
        self.check_size(waveform, users)
        if not users:
            return
        sent = transmission.with_offsets(self.model.user_offsets, seed)
        symbols = encode(waveform, messages_of(waveform, sent.payloads), sent.groups)
        amplitudes = self._amplitudes(sent, seed)[:, None]
        shape = waveform.repeats, users, self.antennas
        for ray in rays(self.model, shape, waveform.slot_length, sent.frame, seed):
            for start, arrival in _arrivals(sent, symbols, ray._replace(gains=ray.gains * amplitudes), span):
                span.add(start, arrival)

    def _amplitudes(self, transmission: Transmission, seed: int) -> Reals:
        powers = np.array(transmission.waveform.data_powers(self.ebn0_db))[transmission.groups]
        if spread := self.model.power_spread_db:
            powers *= 10 ** (
                generator(seed, Draw.POWERS, transmission.frame).uniform(0, spread, len(powers)) / 10
            )
        return np.sqrt(powers, dtype=np.float32)


def _arrivals(
    sent: Transmission, symbols: Complexes, ray: Ray, span: TimeSpan
) -> Iterator[tuple[int, Complexes]]:
    """What a ray brings to the antennas from each slot that reaches the span, and when that begins."""
    assert sent.carrier_offsets is not None and sent.timing_offsets is not None
    waveform, rate = sent.waveform, span.samples_per_symbol
    delays, shifts = ray.delays + sent.timing_offsets, ray.dopplers + sent.carrier_offsets
    is_shaped, is_shifted = rate != 1 or delays.any(), shifts.any()
    early, late = (_spill(-delays.min()), _spill(delays.max())) if is_shaped else (0, 0)
    sub_frame, stop = waveform.slots * waveform.slot_length, span.start + math.ceil(len(span.samples) / rate)
    bounds = np.searchsorted(sent.slots, np.arange(waveform.slots + 1)).tolist()
    for slot, (first, last) in enumerate(pairwise(bounds)):
        start = sent.frame * waveform.frame_length + slot * waveform.slot_length
        starts = range(start, start + waveform.frame_length, sub_frame)
        # Of a neighbouring frame, only a few symbols reach the span.
        low = max(span.start - late - starts[-1], 0)
        high = min(stop + early - starts[0], waveform.slot_length)
        if first == last or low >= high:
            continue
        signals = symbols[first:last, low:high]
        if is_shaped:
            duration = early + high - low + late
            signals = delayed_pulses(signals, delays[:, first:last] + early, duration, rate, span.rolloff)
        if is_shifted:
            times = np.arange(signals.shape[-1]) / rate + low - early
            signals = signals * phasors(shifts[:, first:last, None] * times)
        for start, arrival in zip(starts, signals.swapaxes(-1, -2) @ ray.gains[:, first:last], strict=True):
            yield start + low - early, arrival


def _spill(delay: float) -> int:
    """An even number of symbols that holds a delay and the pulse's tail."""
    return PULSE_TAIL + 2 * math.ceil(max(delay, 0) / 2)

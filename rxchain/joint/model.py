"""The signal model: what a user adds to a slot. Every step builds and matches its signals here.

A user with the symbols s (pilots and codeword, interleaved by its group and scrambled), the carrier offset f
and the timing offset τ adds

    x(t)·hᵀ,    x(t) = exp(2πj·f·t)·Σ s[n]·p(t − n − τ),

for each of its paths. A channel that is spread in delay, or moves within the slot, is several such paths.
Signals have unit data power, so a channel carries its user's amplitude.

A slot's rows fall into a *pilot part*, which holds no unknown symbols, and a *data part*. With groups the
interleavers mix the two, and the whole slot is the data part.
"""

import math
from functools import lru_cache
from types import SimpleNamespace
from typing import Protocol

import numpy as np

from rxchain.joint.shaping import lag_weights, pulse_table, refilter, turn
from rxchain.layout import descramble, send_times
from rxchain.linalg.algebra import ones, power, symbol_gram
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import CONJUGATE_RIGHT, ROUGH, product, times
from rxchain.linalg.vectors import turn_row
from rxchain.receiver import SlotResult
from txsim import encoder
from txsim._support.arrays import Bits, Complexes, Indices, RealRows, Reals
from txsim._support.compiled import linked
from txsim._support.records import Record, record
from txsim.pulse import matched
from txsim.waveform import Waveform
from txsim.whitening import messages_of
from txsim.window import OffsetRange, SlotWindow

CARRIER, TIMING = 0, 1  # the columns of `offsets`
SYMBOLS = SlotWindow(offsets=OffsetRange())  # the window of synchronous users


class Senders(Protocol):
    """All that decides the signals of K users."""

    groups: Indices  # (K,)
    rows: Indices  # (K, J): the pilot of each stage
    codewords: Bits  # (K, N)
    offsets: Reals  # (K, 2): the carrier in parts of the symbol rate, and the timing in symbols


@record
class SignalModel(Record):
    """Any waveform, in any window. The slot's rows may have been scaled by `row_weights`."""

    # What kernels need to know of it.
    orthogonal: bool
    has_offsets: bool
    interleaved: bool
    split: int  # the first row of the data part
    data_symbols: int  # the symbols in the data part
    duty: float  # the power there of a user's unknown symbols, at the common timing
    pilot_stages: int
    pilot_rows: int  # of all stages
    pilot_amplitude: float
    pilot_bits: int
    payload_bits: int
    whitened: bool
    free_bits: int  # that a word adds to its pilots
    code_bits: int

    def __init__(self, waveform: Waveform, window: SlotWindow, row_weights: Reals | None = None) -> None:
        self.waveform, self.window, self.row_weights = waveform, window, row_weights
        self.has_offsets = window != SYMBOLS
        self.rate = window.samples_per_symbol
        self.length = window.rows(waveform.slot_length)
        self.interleaved = waveform.groups > 1
        self.split = 0 if self.interleaved else math.ceil((window.margin + waveform.data_start) * self.rate)
        self.pilot_part, self.data_part = slice(0, self.split), slice(self.split, self.length)
        self.pilot_span = self.data_part if self.interleaved else self.pilot_part  # the rows that hold pilots
        self.data_symbols = waveform.slot_length if self.interleaved else waveform.data_length
        self.in_band = 1 - window.rolloff / 4 if window.offsets.timing else 1.0
        self.pilot_stages, self.pilot_rows = waveform.pilot_stages, waveform.data_start
        self.pilot_amplitude = pilot_amplitude(waveform)
        self.pilot_bits, self.payload_bits = waveform.pilot_bits, waveform.payload_bits
        self.whitened = waveform.whiten
        self.free_bits, self.code_bits = waveform.payload_bits - waveform.pilot_bits, waveform.code.length
        self.duty = self.in_band * waveform.data_length / self.data_symbols

    def to_parts(self, samples: Complexes) -> Complexes:
        """A slot as the steps hold it."""
        return samples if self.row_weights is None else samples * self.row_weights[:, None]

    def to_samples(self, parts: Complexes) -> Complexes:
        """The inverse of `to_parts`."""
        return parts if self.row_weights is None else parts / self.row_weights[:, None]

    def symbols(self, users: Senders, weights: Reals | None = None) -> Complexes:
        """s (K, L), with each codeword scaled by its soft-cancellation weight."""
        waveform = self.waveform
        symbols = encoder.modulate(waveform, users.rows, users.codewords, users.groups)
        if weights is not None and self.interleaved:
            is_pilot = encoder.interleavers(waveform)[users.groups] < waveform.data_start
            symbols *= np.where(is_pilot, 1, weights[:, None])
        elif weights is not None:
            symbols[:, waveform.data_start :] *= weights[:, None]
        if waveform.scramble:
            symbols *= encoder.scrambler(waveform)
        return symbols

    def signals(self, users: Senders, weights: Reals | None = None, part: slice | None = None) -> Complexes:
        """x (K, rows) in one part of the slot, or in all of it."""
        if not len(users.groups):
            return np.empty((0, len(range(self.length)[part or slice(None)])), np.complex64)
        return self.shaped(self.turned_symbols(users, weights), users.offsets, part or slice(0, self.length))

    def turned_symbols(self, users: Senders, weights: Reals | None = None) -> Complexes:
        """`symbols` on their carriers. A pulse is too short to notice its carrier."""
        symbols = self.symbols(users, weights)
        if self.has_offsets:
            turn(symbols, users.offsets[:, CARRIER].copy(), users.offsets[:, TIMING].copy())
        return symbols

    def shaped(self, symbols: Complexes, offsets: Reals, part: slice, slope: bool = False) -> Complexes:
        """The signals (K, rows) of symbols that are on their carriers, or the derivatives by the timing."""
        if not self.has_offsets:
            return np.ascontiguousarray(symbols[:, part])
        delays = offsets[:, TIMING] - np.float32(self.time_of(part.start))
        pulse = pulse_table(self.rate, self.window.rolloff, slope)
        signals = refilter(symbols, 2, round(2 * self.rate), part.stop - part.start, delays, pulse)
        if self.row_weights is not None:
            signals *= self.row_weights[part]
        return signals

    def time_of(self, row: float) -> float:
        """In symbols from the slot's start."""
        return row / self.rate - self.window.margin

    def data_signals(self, users: Senders, weights: Reals | None = None) -> Complexes:
        """X (K, n): the signals in the data part."""
        return self.signals(users, weights, self.data_part)

    def data_gram(self, signals: Complexes, codewords: Bits, weights: Reals) -> Complexes:
        """X*·Xᵀ (K, K)."""
        return product(signals, signals, transpose="right", conjugate="left")

    def llrs(self, combiners: Complexes, data: Complexes, groups: Indices, offsets: Reals) -> Reals:
        """The bits (K, N) of the users whom combiners (K, M) pick out of the data part (n, M)."""
        return self.demodulate(product(combiners, data, transpose="right", conjugate="left"), groups, offsets)

    def demodulate(self, streams: Complexes, groups: Indices, offsets: Reals) -> Reals:
        """The bits (K, N) in the data part's combined streams (K, n), each at its own offsets."""
        waveform, first = self.waveform, self.waveform.slot_length - self.data_symbols
        if self.has_offsets:
            times = offsets[:, TIMING] + np.float32(first)
            delays, pulse = np.float32(self.time_of(self.split)) - times, self._pulse
            streams = refilter(streams, round(2 * self.rate), 2, self.data_symbols, delays, pulse)
            turn(streams, -offsets[:, CARRIER], times)
        if waveform.scramble:
            streams = streams * encoder.scrambler(waveform)[first:].conj()
        if self.interleaved:
            streams = np.take_along_axis(streams, send_times(waveform)[groups, waveform.data_start :], axis=1)
        # Even bits ride on the imaginary part, and j·conj(v) holds (Im v, Re v) in that order.
        return (1j * streams.conj()).view(np.float32)

    def matched(self, rows: Complexes, first: float, step: float, count: int) -> Complexes:
        """The matched filter's output (count, M) at the times first + i·step, in symbols from `rows[0]`."""
        if self.rate > 1:
            return matched(rows, self.rate, self.window.rolloff, first * self.rate, step * self.rate, count)
        return matched(rows, 1.0, 0.0, first, step, count)

    def symbol_spaced(self, rows: Complexes) -> Complexes:
        """A part of the slot at one sample a symbol, where the users' signals are as white as the noise."""
        return rows if self.rate == 1 else self.matched(rows, 0, 1, int(len(rows) / self.rate))

    def power(self, rows: Complexes) -> float:
        """What a part of the slot puts through a user's matched filter, at one antenna."""
        if self.rate == 1:
            return power(rows)
        weights = lag_weights(self.rate, self.window.rolloff)
        products = [float(np.vdot(rows[: len(rows) - lag], rows[lag:]).real) for lag in range(len(weights))]
        return max(float(weights @ products), 0.1 * products[0]) / rows.size

    @property
    def _pulse(self) -> Reals:
        return pulse_table(self.rate, self.window.rolloff)


class OrthogonalModel(SignalModel):
    """The fast special case: synchronous users in one group.

    The slot is held descrambled, and with its pilots despread, where a user touches one row of each stage.
    """

    def __init__(self, waveform: Waveform) -> None:
        super().__init__(waveform, SYMBOLS)
        self.orthogonal = True

    def to_parts(self, samples: Complexes) -> Complexes:
        return despread(descramble(self.waveform, samples), self.waveform.pilot_length, self.split)

    def to_samples(self, parts: Complexes) -> Complexes:
        samples = despread(parts, self.waveform.pilot_length, self.split)
        return samples * encoder.scrambler(self.waveform)[:, None] if self.waveform.scramble else samples

    def data_signals(self, users: Senders, weights: Reals | None = None) -> Complexes:
        return weighted_qpsk(users.codewords, ones(len(users.groups)) if weights is None else weights)

    def data_gram(self, signals: Complexes, codewords: Bits, weights: Reals) -> Complexes:
        return symbol_gram(codewords, weights, True)

    def llrs(self, combiners: Complexes, data: Complexes, groups: Indices, offsets: Reals) -> Reals:
        return combined_bits(combiners, data)


@linked
def combined_bits(combiners: Complexes, data: Complexes) -> RealRows:
    """`llrs` of synchronous users in one group."""
    # Even bits ride on the imaginary part, and j·conj(v) holds (Im v, Re v) in that order.
    turned = np.empty(combiners.shape, np.complex64)
    for user in range(len(combiners)):
        turn_row(turned[user], 1j, combiners[user])
    return times(turned, data.T, CONJUGATE_RIGHT | ROUGH, 1.0).view(np.float32)


@linked
def weighted_qpsk(codewords: Bits, weights: Reals) -> Complexes:
    """`data_signals` of synchronous users in one group."""
    parts, pairs = np.empty(codewords.shape, np.float32), codewords.view(np.uint16)
    for user in range(len(codewords)):
        level = np.float32(weights[user] * 0.5**0.5)
        for symbol in range(pairs.shape[1]):
            pair = pairs[user, symbol]
            parts[user, 2 * symbol] = -level if pair >> 8 else level
            parts[user, 2 * symbol + 1] = -level if pair & 1 else level
    return parts.view(np.complex64)


def signal_model(
    waveform: Waveform, window: SlotWindow | None = None, row_weights: Reals | None = None
) -> SignalModel:
    """The simplest model that describes a slot."""
    if row_weights is not None and window is not None:
        return SignalModel(waveform, window, row_weights)
    return _unweighted_model(waveform, window)


@lru_cache(maxsize=8)
def _unweighted_model(waveform: Waveform, window: SlotWindow | None) -> SignalModel:
    if window is None and waveform.groups == 1:
        return OrthogonalModel(waveform)
    return SignalModel(waveform, window or SYMBOLS)


def replicas(waveform: Waveform, result: SlotResult, window: SlotWindow | None = None) -> Complexes:
    """The signals (messages, rows) of a slot's messages as they were sent, each on its main path."""
    messages = messages_of(waveform, result.payloads)
    senders = SimpleNamespace(
        groups=result.groups,
        rows=encoder.pilot_rows(waveform, messages),
        codewords=waveform.code.encode(encoder.code_bodies(waveform, messages)),
        offsets=np.stack([result.carrier_offsets, result.timing_offsets], axis=1, dtype=np.float32),
    )
    return signal_model(waveform, window).signals(senders)


def pilot_amplitude(waveform: Waveform) -> float:
    """What a user with a unit channel adds to each of its despread rows."""
    return (waveform.pilot_length * waveform.pilot_power_ratio) ** 0.5

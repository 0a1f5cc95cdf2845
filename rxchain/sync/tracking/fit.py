"""A slot that the synchroniser has decoded for itself, and how well its messages explain it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rxchain.joint.model import replicas
from rxchain.linalg.products import product
from rxchain.receiver import Receiver, SlotResult, UnusableSlotError
from rxchain.state import SlotState
from rxchain.sync.history import SymbolTiming
from rxchain.sync.metric import live_antennas, sync_metric
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes, Reals
from txsim.waveform import Waveform
from txsim.window import SlotWindow

_CROWD = 16  # messages at which decoding stops, so that a crowded slot does not hold up the stream
_MOST_ROUNDS = 8  # the widest list has then been tried
_PATIENCE = 3  # rounds with no message, after which a window is given up: its rounds are dear


@dataclass(frozen=True, kw_only=True)
class SlotFit:
    """The least-squares fit of a slot's messages to its rows, which are symbols or a window."""

    timing: SymbolTiming  # at which the slot was cut
    window: SlotWindow | None
    received: Complexes  # (rows, repeats·antennas), without tones
    signals: Complexes  # (messages, rows)
    basis: Complexes  # (messages, rows): orthonormal, conjugate, and spanning the signals
    carrier_offsets: Reals  # (messages,)
    timing_offsets: Reals  # (messages,)
    refused: int  # words that the receiver found, but did not believe
    noise_power: float  # of all that the messages leave unexplained
    snr: float  # of one message at one antenna, over the whole slot
    gain: float  # the log-likelihood that the messages add
    metric: float  # the sync metric of the slot,
    metric_left: float  # and of what is unexplained, on the same scale

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def complete(self) -> bool:
        """Whether the messages account for most of the pilots that stand out.

        A strong signal that is cut at the wrong place may still give a message, but one that fits it badly.
        """
        return self.metric_left < 0.2 * self.metric + 3

    @property
    def crowded(self) -> bool:
        """Whether the slot gave so many messages that it was not decoded to the end."""
        return len(self) >= _CROWD

    def explained(self, rows: Complexes) -> float:
        """The energy of the messages in rows (rows, antennas), over the noise power."""
        return energy(product(self.basis, rows)) / self.noise_power

    def fitted(self) -> Complexes:
        """The messages as the antennas got them: (rows, repeats·antennas)."""
        return _projected(self.basis, self.received)


def fit_slot(
    receiver: Receiver,
    rows: Complexes,
    timing: SymbolTiming,
    window: SlotWindow | None,
    tones: tuple[float, ...],
) -> SlotFit | None:
    """Decode a slot (rows, repeats·antennas) with tones in cycles a row. None if it gives no message."""
    waveform, alive = receiver.waveform, live_antennas(rows)
    result = _decode(receiver, rows.compress(alive, axis=1), window) if alive.any() else None
    if result is None or not 0 < (count := len(result.payloads)) < len(rows):
        return None
    received = without_tones(rows, tones)
    signals = _signals(waveform, window, result, received)
    basis = _orthonormal(signals)
    residual = received - _projected(basis, received)
    total, left, antennas = energy(received), energy(residual), int(alive.sum())
    noise_power = max(left, 1e-6 * total) / ((len(received) - count) * antennas)
    snr = max((total - left) / noise_power / (count * antennas) - 1, 0)
    gain = count * antennas * (snr - math.log1p(snr))
    # Among 2^B messages some fit noise well. True ones fit better than the best of those would.
    if gain < count * waveform.payload_bits * math.log(2):
        return None
    before, after = (part if window is None else window.symbols(part) for part in (received, residual))
    return SlotFit(
        timing=timing,
        window=window,
        received=received,
        signals=signals,
        basis=basis,
        carrier_offsets=result.carrier_offsets,
        timing_offsets=result.timing_offsets,
        refused=result.refused,
        noise_power=noise_power,
        snr=snr,
        gain=gain,
        metric=sync_metric(waveform, before),
        metric_left=sync_metric(waveform, after) * (energy(after) / energy(before)) ** 2,
    )


def energy(values: Complexes) -> float:
    """The sum of squares, which may lie beyond the range of single precision."""
    return float(np.linalg.norm(values.astype(np.complex128)) ** 2)


def _decode(receiver: Receiver, rows: Complexes, window: SlotWindow | None) -> SlotResult | None:
    try:
        state = receiver.start(SlotState(received=rows, window=window))
    except UnusableSlotError:
        return None
    while not state.finished and state.rounds < _MOST_ROUNDS:
        for step in (receiver.detect, receiver.estimate, receiver.combine, receiver.decode, receiver.cancel):
            step(state)
        if len((result := receiver.result(state)).payloads) >= _CROWD:
            return result
        if window is not None and state.rounds >= _PATIENCE and not result.payloads:
            return None
    return receiver.result(state)


def _signals(
    waveform: Waveform, window: SlotWindow | None, result: SlotResult, received: Complexes
) -> Complexes:
    """Each message's signal (messages, rows), in the group that fits best: not every receiver says which."""
    if waveform.groups == 1:
        return replicas(waveform, result, window)
    count = len(result.payloads)
    in_groups = (replace(result, groups=np.full(count, group)) for group in range(waveform.groups))
    options = np.stack([replicas(waveform, each, window) for each in in_groups])
    fits = np.linalg.norm(options.conj() @ received, axis=2)
    return options[fits.argmax(axis=0), np.arange(count)]


def _projected(basis: Complexes, rows: Complexes) -> Complexes:
    return product(basis, product(basis, rows), transpose="left", conjugate="left")


def _orthonormal(signals: Complexes) -> Complexes:
    gram = product(signals, signals, transpose="right", conjugate="left").astype(np.complex128)
    factor = np.linalg.cholesky(gram + np.diag(1e-6 * gram.diagonal().real))
    return product(np.linalg.inv(factor), signals, conjugate="right")

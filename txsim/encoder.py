"""From messages to the symbols of a slot."""

from functools import cache
from hashlib import shake_128

import numpy as np

from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import kernel
from txsim.crc import crc
from txsim.waveform import Waveform


def encode(waveform: Waveform, messages: Bits, groups: Indices) -> Complexes:
    """The sent signals x (count, slot_length) at unit data power, of messages w (count, payload_bits)."""
    codewords = waveform.code.encode(code_bodies(waveform, messages))
    signals = modulate(waveform, pilot_rows(waveform, messages), codewords, groups)
    return signals * scrambler(waveform) if waveform.scramble else signals


def pilot_rows(waveform: Waveform, messages: Bits) -> Indices:
    """The Hadamard row (count, pilot_stages) that the leading bits of each message pick."""
    shape = len(messages), waveform.pilot_stages, waveform.bits_per_pilot
    return messages[:, : waveform.pilot_bits].reshape(shape) @ _place_values(shape[2])


def pilot_bits(waveform: Waveform, rows: Indices) -> Bits:
    """The inverse of `pilot_rows`: the leading bits (count, pilot_bits) of each message."""
    return _bits_of_rows(waveform.bits_per_pilot).take(rows, 0).reshape(len(rows), waveform.pilot_bits)


def code_bodies(waveform: Waveform, messages: Bits) -> Bits:
    """What the polar code protects: w, or under WOPBE its data bits and a CRC of all of w."""
    if waveform.encode_pilot_bits:
        return messages
    return np.hstack([messages[:, waveform.pilot_bits :], crc(messages, waveform.payload_crc_bits)])


def wopbe_messages(waveform: Waveform, rows: Indices, bodies: Bits) -> tuple[Bits, Flags]:
    """The inverse of `code_bodies` under WOPBE, given the pilots: messages, and which fit their CRC."""
    messages = np.hstack([pilot_bits(waveform, rows), bodies[:, : -waveform.payload_crc_bits]])
    return messages, (code_bodies(waveform, messages) == bodies).all(axis=1)


def qpsk(codewords: Bits) -> Complexes:
    """Unit-power symbols (count, N / 2) of codewords (count, N)."""
    parts = np.empty(codewords.shape, np.float32)
    _map_qpsk(codewords.reshape(-1), parts.reshape(-1))
    return parts.view(np.complex64)


def modulate(waveform: Waveform, rows: Indices, codewords: Bits, groups: Indices) -> Complexes:
    """Pilots and QPSK codewords at unit data power, interleaved but not scrambled: (count, slot_length)."""
    amplitude = np.float32(np.sqrt(waveform.pilot_power_ratio))
    signals = _pilots_and_symbols(rows, codewords, waveform.pilot_length, amplitude)
    if waveform.groups == 1:
        return signals
    return np.take_along_axis(signals, interleavers(waveform)[groups], axis=1)


@cache
def interleavers(waveform: Waveform) -> Indices:
    """π (groups, slot_length): group g sends x[π[g, t]] at time t. A lone group is not interleaved."""
    if waveform.groups == 1:
        return np.arange(waveform.slot_length)[None]
    streams = [shake_128(bytes([2, g])).digest(4 * waveform.slot_length) for g in range(waveform.groups)]
    return np.array([np.argsort(np.frombuffer(stream, ">u4"), kind="stable") for stream in streams])


@cache
def scrambler(waveform: Waveform) -> Complexes:
    """What the symbol at each time (slot_length,) is multiplied by: a power of j, or 1 if not scrambled."""
    stream = np.frombuffer(shake_128(bytes([3])).digest(waveform.slot_length), np.uint8)
    return np.array([1, 1j, -1, -1j], np.complex64)[stream & (3 if waveform.scramble else 0)]


@cache
def _place_values(bits: int) -> Indices:
    return 1 << np.arange(bits)[::-1]


@cache
def _bits_of_rows(bits: int) -> Bits:
    return (np.arange(1 << bits)[:, None] & _place_values(bits) > 0).astype(np.uint8)


@kernel
def _pilots_and_symbols(
    rows: Indices, codewords: Bits, pilot_length: int, amplitude: np.float32
) -> Complexes:
    count, stages = rows.shape
    data_start = stages * pilot_length
    signals = np.empty((count, data_start + codewords.shape[1] // 2), np.complex64)
    for user in range(count):
        for stage in range(stages):
            # Sylvester's construction: each bit of the row number doubles the sequence.
            pilot = signals[user, stage * pilot_length :].view(np.float32)
            pilot[0], pilot[1] = amplitude, 0
            span = 1
            while span < pilot_length:
                sign = np.float32(-1 if rows[user, stage] & span else 1)
                second_half = pilot[2 * span :]
                for index in range(2 * span):
                    second_half[index] = sign * pilot[index]
                span *= 2
        _map_qpsk(codewords[user], signals[user, data_start:].view(np.float32))
    return signals


@kernel
def _map_qpsk(bits: Bits, parts: Reals) -> None:
    """Even bits go on the imaginary parts, and odd bits on the real ones."""
    level = np.float32(np.sqrt(0.5))
    for symbol in range(len(bits) // 2):
        parts[2 * symbol] = -level if bits[2 * symbol + 1] else level
        parts[2 * symbol + 1] = -level if bits[2 * symbol] else level

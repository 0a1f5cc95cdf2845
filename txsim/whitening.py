"""The one-to-one map between payloads and messages that spreads alike payloads over the pilots."""

from collections.abc import Sequence

import numpy as np

from txsim._support.arrays import Bits
from txsim._support.compiled import linked
from txsim.shake import add_masks
from txsim.waveform import Waveform

_DIGITS, _SPACE = np.array(list(b"0123456789abcdef"), np.uint8), ord(" ")


def messages_of(waveform: Waveform, payloads: Sequence[str]) -> Bits:
    """Messages w (count, payload_bits) of payloads in hex."""
    size = -(-waveform.payload_bits // 8)
    packed = bytes.fromhex("".join([payload.zfill(2 * size) for payload in payloads]))
    bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(len(payloads), size), axis=1)
    bits = bits[:, -waveform.payload_bits :].copy()
    if waveform.whiten:
        head, tail = (0, waveform.pilot_bits), (waveform.pilot_bits, waveform.payload_bits)
        add_masks(0, bits, tail, head)
        add_masks(1, bits, head, tail)
    return bits


def payloads_of(waveform: Waveform, messages: Bits) -> list[str]:
    """Payloads in lower-case hex of messages w (count, payload_bits)."""
    digits = hex_digits(np.require(messages, np.uint8, ["C", "W"]), waveform.pilot_bits, waveform.whiten)
    return digits.tobytes().decode().split()


@linked
def hex_digits(messages: Bits, pilot_bits: int, whitened: bool) -> Bits:
    """Each message's payload as a row of ASCII, which ends in a space."""
    count, length = messages.shape
    first = -length % 4
    bits, digits = (
        np.zeros((count, first + length), np.uint8),
        np.empty((count, (first + length) // 4 + 1), np.uint8),
    )
    for row in range(count):
        for bit in range(length):
            bits[row, first + bit] = messages[row, bit]
    if whitened:
        head, tail = (first, first + pilot_bits), (first + pilot_bits, first + length)
        add_masks(1, bits, head, tail)
        add_masks(0, bits, tail, head)
    for row in range(count):
        for place in range(digits.shape[1] - 1):
            digit = 0
            for bit in range(4 * place, 4 * place + 4):
                digit = 2 * digit + bits[row, bit]
            digits[row, place] = _DIGITS[digit]
        digits[row, -1] = _SPACE
    return digits

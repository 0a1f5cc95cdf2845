"""The one-to-one map between payloads and messages that spreads alike payloads over the pilots."""

from collections.abc import Sequence

import numpy as np

from txsim._support.arrays import Bits
from txsim.shake import add_masks
from txsim.waveform import Waveform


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
    size, digits = -(-waveform.payload_bits // 8), -(-waveform.payload_bits // 4)
    padded = np.zeros((len(messages), 8 * size), np.uint8)
    first = 8 * size - waveform.payload_bits
    padded[:, first:] = messages
    if waveform.whiten:
        head, tail = (first, first + waveform.pilot_bits), (first + waveform.pilot_bits, 8 * size)
        add_masks(1, padded, head, tail)
        add_masks(0, padded, tail, head)
    text = np.packbits(padded).tobytes().hex()
    return [text[end - digits : end] for end in range(2 * size, len(text) + 1, 2 * size)]

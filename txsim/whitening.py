"""The one-to-one map between payloads and messages that spreads alike payloads over the pilots."""

from collections.abc import Sequence
from hashlib import shake_128

import numpy as np

from txsim.arrays import Bits
from txsim.waveform import Waveform


def messages_of(waveform: Waveform, payloads: Sequence[str]) -> Bits:
    """Messages w (count, payload_bits) of payloads in hex."""
    head_bits, tail_bits = waveform.pilot_bits, waveform.payload_bits - waveform.pilot_bits
    padding = -waveform.payload_bits % 8
    size = (waveform.payload_bits + padding) // 8
    packed = bytearray()
    for payload in payloads:
        head, tail = divmod(int(payload, 16), 1 << tail_bits)
        if waveform.whiten:
            head ^= _mask(0, tail, tail_bits, head_bits)
            tail ^= _mask(1, head, head_bits, tail_bits)
        packed += ((head << tail_bits | tail) << padding).to_bytes(size)
    rows = np.frombuffer(packed, np.uint8).reshape(len(payloads), size)
    return np.unpackbits(rows, axis=1, count=waveform.payload_bits)


def payloads_of(waveform: Waveform, messages: Bits) -> list[str]:
    """Payloads in lower-case hex of messages w (count, payload_bits)."""
    head_bits, tail_bits = waveform.pilot_bits, waveform.payload_bits - waveform.pilot_bits
    padding = -waveform.payload_bits % 8
    size = (waveform.payload_bits + padding) // 8
    hexadecimal = f"0{-(-waveform.payload_bits // 4)}x"
    packed = np.packbits(messages, axis=1).tobytes()
    payloads = []
    for start in range(0, len(packed), size):
        head, tail = divmod(int.from_bytes(packed[start : start + size]) >> padding, 1 << tail_bits)
        if waveform.whiten:
            tail ^= _mask(1, head, head_bits, tail_bits)
            head ^= _mask(0, tail, tail_bits, head_bits)
        payloads.append(format(head << tail_bits | tail, hexadecimal))
    return payloads


def _mask(domain: int, key: int, key_bits: int, mask_bits: int) -> int:
    """The first `mask_bits` of SHAKE128(domain ‖ key), with the key padded at its end to whole bytes."""
    seed = ((domain << key_bits | key) << (-key_bits % 8)).to_bytes((key_bits + 15) // 8)
    return int.from_bytes(shake_128(seed).digest((mask_bits + 7) // 8)) >> (-mask_bits % 8)

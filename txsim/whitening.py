"""The one-to-one map between payloads and messages that spreads alike payloads over the pilots."""

from collections.abc import Sequence
from hashlib import shake_128

import numpy as np

from txsim.arrays import Bits
from txsim.waveform import Waveform


def messages_of(waveform: Waveform, payloads: Sequence[str]) -> Bits:
    """Messages w (count, payload_bits) of payloads in hex."""
    size = -(-waveform.payload_bits // 8)
    packed = bytes.fromhex("".join([payload.zfill(2 * size) for payload in payloads]))
    bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(len(payloads), size), axis=1)
    bits = bits[:, -waveform.payload_bits :].copy()
    if waveform.whiten:
        head, tail = bits[:, : waveform.pilot_bits], bits[:, waveform.pilot_bits :]
        head ^= _masks(0, tail, head.shape[1])
        tail ^= _masks(1, head, tail.shape[1])
    return bits


def payloads_of(waveform: Waveform, messages: Bits) -> list[str]:
    """Payloads in lower-case hex of messages w (count, payload_bits)."""
    size, digits = -(-waveform.payload_bits // 8), -(-waveform.payload_bits // 4)
    padded = np.zeros((len(messages), 8 * size), np.uint8)
    bits = padded[:, -waveform.payload_bits :]
    bits[:] = messages
    if waveform.whiten:
        head, tail = bits[:, : waveform.pilot_bits], bits[:, waveform.pilot_bits :]
        tail ^= _masks(1, head, tail.shape[1])
        head ^= _masks(0, tail, head.shape[1])
    text = np.packbits(padded).tobytes().hex()
    return [text[end - digits : end] for end in range(2 * size, len(text) + 1, 2 * size)]


def _masks(domain: int, keys: Bits, mask_bits: int) -> Bits:
    """The first `mask_bits` of SHAKE128(domain ‖ key), with each key padded at its end to whole bytes."""
    seeds = np.full((len(keys), 1 + -(-keys.shape[1] // 8)), domain, np.uint8)
    seeds[:, 1:] = np.packbits(keys, axis=1)
    size = -(-mask_bits // 8)
    digests = b"".join(
        [shake_128(seed).digest(size) for seed in seeds.view(f"V{seeds.shape[1]}")[:, 0].tolist()]
    )
    return np.unpackbits(np.frombuffer(digests, np.uint8).reshape(len(keys), size), axis=1, count=mask_bits)

"""SHAKE128 (FIPS 202) of many short keys at once. One call of `hashlib` for each costs a tenth of a slot."""

import numpy as np

from txsim._support.arrays import Bits, Indices
from txsim._support.compiled import inlined, kernel

_RATE = 1344  # bits taken in, or given out, for each permutation
_SUFFIX = 0b11111  # SHAKE's four bits, and the first of the padding


def _round_constants() -> Indices:
    constants, register = [0] * 24, 1
    for step in range(24 * 7):
        constants[step // 7] |= (register & 1) << (2 ** (step % 7) - 1)
        register = register << 1 ^ (0x171 if register & 0x80 else 0)
    return np.array(constants, np.uint64)


def _moves() -> tuple[Indices, Indices]:
    """Steps π and ρ: where each of the 25 words goes, and how far it is rotated."""
    places, turns, x, y = np.zeros(25, np.int64), np.zeros(25, np.uint64), 1, 0
    for step in range(24):
        word, x, y = x + 5 * y, y, (2 * x + 3 * y) % 5
        places[word], turns[word] = x + 5 * y, (step + 1) * (step + 2) // 2 % 64
    return places, turns


_ROUND_CONSTANTS = _round_constants()
_PLACES, _TURNS = _moves()


@kernel
def add_masks(domain: int, bits: Bits, key: tuple[int, int], masked: tuple[int, int]) -> None:
    """In each row of bits, XOR the span `masked` with the first bits of SHAKE128(domain ‖ the span `key`).

    The domain is one byte. Bytes have their most significant bit first, and zeros fill the key's last one.
    """
    count = -(-len(bits) // 8) * 8  # whole vectors
    state, spare = np.zeros((25, count), np.uint64), np.empty((30, count), np.uint64)
    end = 8 + -(-(key[1] - key[0]) // 8) * 8
    state[0] = domain
    for position in range(8, end):
        column = key[0] + position - 8
        if column < key[1]:
            word, shift = position % _RATE >> 6, np.uint64((position ^ 7) & 63)
            for row in range(len(bits)):
                state[word, row] ^= np.uint64(bits[row, column]) << shift
        if (position + 1) % _RATE == 0:
            _permute(state, spare)
    for row in range(count):
        state[end % _RATE >> 6, row] ^= np.uint64(_SUFFIX) << np.uint64(end & 63)
        state[(_RATE - 1) >> 6, row] ^= np.uint64(1 << 63)
    for position in range(masked[1] - masked[0]):
        if position % _RATE == 0:
            _permute(state, spare)
        word, shift = position % _RATE >> 6, np.uint64((position ^ 7) & 63)
        for row in range(len(bits)):
            bits[row, masked[0] + position] ^= np.uint8(state[word, row] >> shift & np.uint64(1))


@kernel
def _permute(state: Indices, spare: Indices) -> None:
    """Keccak-f[1600] on each column of state (25, count)."""
    moved, parities, count = spare[:25], spare[25:], state.shape[1]
    for constant in _ROUND_CONSTANTS:
        for x in range(5):
            for row in range(count):
                upper = state[x, row] ^ state[x + 5, row] ^ state[x + 10, row]
                parities[x, row] = upper ^ state[x + 15, row] ^ state[x + 20, row]
        for word in range(25):
            left, right, place, turn = (word + 4) % 5, (word + 1) % 5, _PLACES[word], _TURNS[word]
            for row in range(count):
                mixed = state[word, row] ^ parities[left, row] ^ _rotate(parities[right, row], np.uint64(1))
                moved[place, row] = _rotate(mixed, turn)
        for word in range(25):
            second, third = word - word % 5 + (word + 1) % 5, word - word % 5 + (word + 2) % 5
            added = np.uint64(0) if word else constant
            for row in range(count):
                state[word, row] = moved[word, row] ^ (~moved[second, row] & moved[third, row]) ^ added


@inlined
def _rotate(word: np.uint64, turn: np.uint64) -> np.uint64:
    return word << turn | word >> (np.uint64(64) - turn & np.uint64(63))

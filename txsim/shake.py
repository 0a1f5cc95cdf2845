"""SHAKE128 (FIPS 202) of many short keys at once. One call of `hashlib` for each costs a tenth of a slot."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from txsim._support.arrays import Bits, Indices
from txsim._support.compiled import kernel, linked
from txsim._support.intrinsics import intrinsic

_RATE = 1344  # bits taken in, or given out, for each permutation
_SUFFIX = 0b11111  # SHAKE's four bits, and the first of the padding
_LANES = 8  # keys that are hashed side by side, in one vector
_WORDS, _I64 = ir.VectorType(ir.IntType(64), _LANES), ir.IntType(64)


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


@linked
def add_masks(domain: int, bits: Bits, key: tuple[int, int], masked: tuple[int, int]) -> None:
    """In each row of bits, XOR the span `masked` with the first bits of SHAKE128(domain ‖ the span `key`).

    The domain is one byte. Bytes have their most significant bit first, and zeros fill the key's last one.
    """
    count = -(-len(bits) // _LANES) * _LANES
    state = np.zeros((25, count), np.uint64)
    end = 8 + -(-(key[1] - key[0]) // 8) * 8
    state[0] = domain
    for position in range(8, end):
        column = key[0] + position - 8
        if column < key[1]:
            word, shift = position % _RATE >> 6, np.uint64((position ^ 7) & 63)
            for row in range(len(bits)):
                state[word, row] ^= np.uint64(bits[row, column]) << shift
        if (position + 1) % _RATE == 0:
            _permute(state)
    for row in range(count):
        state[end % _RATE >> 6, row] ^= np.uint64(_SUFFIX) << np.uint64(end & 63)
        state[(_RATE - 1) >> 6, row] ^= np.uint64(1 << 63)
    for position in range(masked[1] - masked[0]):
        if position % _RATE == 0:
            _permute(state)
        word, shift = position % _RATE >> 6, np.uint64((position ^ 7) & 63)
        for row in range(len(bits)):
            bits[row, masked[0] + position] ^= np.uint8(state[word, row] >> shift & np.uint64(1))


@kernel
def _permute(state: Indices) -> None:
    """Keccak-f[1600] on each column of state (25, count)."""
    for first in range(0, state.shape[1], _LANES):
        _permute_lanes(state, first)


@intrinsic
def _permute_lanes(typing: Any, state: Any, first: Any) -> Any:
    """The same for one vector of columns, which stays in registers through all the rounds."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = context.make_array(state)(context, builder, values[0])
        starts = (
            cgutils.get_item_pointer(context, builder, state, array, [_I64(word), values[1]])
            for word in range(25)
        )
        places = [builder.bitcast(start, _WORDS.as_pointer()) for start in starts]
        words = [cgutils.alloca_once_value(builder, builder.load(place, align=8)) for place in places]
        table = ir.ArrayType(_WORDS, 24)(
            [_WORDS([constant] * _LANES) for constant in _ROUND_CONSTANTS.tolist()]
        )
        constants = cgutils.global_constant(builder, builder.module.get_unique_name("keccak"), table)
        with cgutils.for_range(builder, _I64(24)) as loop:
            result = _round(builder, [builder.load(word) for word in words])
            result[0] = builder.xor(result[0], builder.load(builder.gep(constants, [_I64(0), loop.index])))
            for value, word in zip(result, words, strict=True):
                builder.store(value, word)
        for word, place in zip(words, places, strict=True):
            builder.store(builder.load(word), place, align=8)

    return types.none(state, types.int64), build


def _round(builder: Any, words: list[Any]) -> list[Any]:
    """Write the steps θ, ρ, π and χ."""

    def rotate(word: Any, turn: int) -> Any:
        left, right = (_WORDS([shift % 64] * _LANES) for shift in (turn, -turn))
        return builder.or_(builder.shl(word, left), builder.lshr(word, right))

    parities = [reduce(builder.xor, words[x::5]) for x in range(5)]
    changes = [builder.xor(parities[x - 1], rotate(parities[(x + 1) % 5], 1)) for x in range(5)]
    moved = {
        int(_PLACES[index]): rotate(builder.xor(word, changes[index % 5]), int(_TURNS[index]))
        for index, word in enumerate(words)
    }
    return [
        builder.xor(moved[y + x], builder.and_(builder.not_(moved[y + (x + 1) % 5]), moved[y + (x + 2) % 5]))
        for y in range(0, 25, 5)
        for x in range(5)
    ]

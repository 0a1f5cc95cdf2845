"""The kernel: codewords into lanes, through the tree, and each list's best path out again."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numba import types

from rxchain.polar.lanes import (
    LANE_BITS,
    LANES,
    full,
    interleave,
    lane,
    lane_numbers,
    narrow,
    table,
    unpack_word,
    where,
    widen,
)
from rxchain.polar.plan import SHARED_LEVEL, WORD, WORD_LEVEL, Plan
from rxchain.polar.quantise import quantise
from rxchain.polar.survivors import DEAD, TAG_BITS
from rxchain.polar.tree import inherit, search
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel, linked

_FAILED = DEAD >> TAG_BITS  # added to the penalty of a path that fails the CRC
_CACHE_LINE = 64
_LIST_STEP = 32  # the widest vector, so that a list size means the same on every processor
_MOST_SIDE_BY_SIDE = 3  # vectors of short lists; more would not stay in the cache


class Decoded(NamedTuple):
    """For each codeword, the likeliest path that passes the CRC, or else the likeliest path."""

    bodies: Bits  # (count, body_bits)
    codewords: Bits  # (count, length)
    passed: Flags  # (count,)


_Llrs: TypeAlias = Annotated[Reals, types.Array(types.float32, 2, "C", readonly=True)]


@inlined
def _transform(rows: Any, chunk: int, words: int) -> None:
    """Multiply packed bits by F^⊗n in place: messages become codewords, and codewords messages."""
    for word in range(words):
        bits = rows[chunk, word]
        bits = bits ^ (bits >> 1 & 0x5555)
        bits = bits ^ (bits >> 2 & 0x3333)
        bits = bits ^ (bits >> 4 & 0x0F0F)
        rows[chunk, word] = bits ^ bits >> 8
    span = 1
    while span < words:
        for pair in range(words >> 1):
            word = pair + (pair & -span)
            rows[chunk, word] = rows[chunk, word] ^ rows[chunk, word + span]
        span *= 2


@inlined
def _encode_known(known: Bits, positions: Indices, group: int, flips: Indices, chunk: int) -> None:
    """The codeword of each list's known bits, in the list's first lane."""
    for word in range(flips.shape[1]):
        table(flips)[chunk, word] = full(0)
    for bit in range(known.shape[1]):
        word, shift = positions[bit] >> WORD_LEVEL, positions[bit] & (WORD - 1)
        for index in range(len(known)):
            flips[chunk, word, index * group] |= known[index, bit] << shift
    _transform(table(flips), chunk, flips.shape[1])


@inlined
def _flip(levels: Any, index: int, columns: int, flips: Indices, chunk: int, first_lane: int) -> None:
    """Change the signs of a codeword's LLRs, so that its known bits are zeros."""
    numbers = narrow(lane_numbers())
    bits, in_first_word = full(1) << (numbers & (WORD - 1)), numbers <= WORD - 1
    for column in range(columns):
        first = flips[chunk, column * LANES >> WORD_LEVEL, first_lane]
        last = flips[chunk, (column + 1) * LANES - 1 >> WORD_LEVEL, first_lane]
        is_kept, values = where(in_first_word, full(first), full(last)) & bits == 0, levels[index, column]
        levels[index, column] = where(is_kept, values, full(0) - values)


@inlined
def _transpose(levels: Any, columns: int, lists: int, tiles: Any, shared: Any, chunk: int) -> None:
    """Make the codewords' LLRs the root: by position, then by codeword."""
    for column in range(columns):
        for index in range(lists):
            tiles[0, index] = levels[index, column]
        tile, half, span = 0, lists >> 1, 1
        while span < lists:
            for row in range(half):
                low, high = interleave(tiles[tile, row], tiles[tile, row + half])
                tiles[1 - tile, 2 * row], tiles[1 - tile, 2 * row + 1] = low, high
            tile, span = 1 - tile, 2 * span
        for row in range(lists):
            shared[chunk, (columns + column) * lists + row] = tiles[tile, row]


@inlined
def _restore_known(results: Any, chunk: int, root: int, words: int, flips: Any, messages: Any) -> None:
    """Add the known bits' codeword to each path's, and find each path's message."""
    origins = results[chunk, root]
    for word in range(words):
        bits = results[chunk, root + 1 + word] ^ inherit(flips, word, origins)
        results[chunk, root + 1 + word] = messages[chunk, word] = bits
    _transform(messages, chunk, words)


@inlined
def _check_crc(messages: Any, chunk: int, positions: Indices, checks: Indices, penalties: Any) -> None:
    """Turn penalties into scores, in which every path that passes is ahead of every path that fails."""
    syndromes = full(2 * checks[-1] - 1)  # check bits are sent inverted
    for bit in range(len(positions)):
        position = positions[bit]
        is_zero = messages[chunk, position >> WORD_LEVEL] & 1 << (position & (WORD - 1)) == 0
        syndromes = where(is_zero, syndromes, syndromes ^ checks[bit])
    scores = penalties[chunk, 0] >> TAG_BITS
    penalties[chunk, 0] = where(widen(syndromes) == 0, scores, scores + _FAILED)


@inlined
def _best_path(scores: Any, first: int, stop: int) -> tuple[int, int, int]:
    """The lowest score among the paths from `first` to `stop`, with its chunk and lane."""
    best = 1 << 62
    for path in range(first, stop):
        best = min(best, lane(scores[path >> LANE_BITS, 0], path & (LANES - 1)) << TAG_BITS | path)
    return best >> TAG_BITS, best % (1 << TAG_BITS) >> LANE_BITS, best & (LANES - 1)


@inlined
def _read_body(messages: Any, chunk: int, path: int, positions: Indices, body: Bits) -> None:
    for bit in range(len(body)):
        position = positions[bit]
        body[bit] = lane(messages[chunk, position >> WORD_LEVEL], path) >> (position & (WORD - 1)) & 1


@kernel
def _vectors(chunks: int | np.int64, rows: int | np.int64, dtype: Any) -> Indices:
    """Memory for a table, which starts on a cache line."""
    memory = np.empty((chunks * rows + 2) * LANES, dtype)
    start = -np.int64(memory.ctypes.data) % _CACHE_LINE // memory.itemsize
    return memory[start : start + chunks * rows * LANES].reshape(chunks, rows, LANES)


@linked
def decode_batch(received: _Llrs, chosen: Indices, known: Bits, list_size: int, plan: Plan) -> Decoded:
    """`decode` for kernels, of the chosen rows of LLRs. It checks nothing."""
    count, length, width = len(chosen), received.shape[1], 1
    while width < list_size:
        width += min(width, _LIST_STEP)
    side_by_side = 1 if width > LANES else max(1, min(-(-count * width // LANES), _MOST_SIDE_BY_SIDE))
    chunks = max(side_by_side, width // LANES)
    decoded = Decoded(
        np.empty((count, plan.body_bits), np.uint8),
        np.empty((count, length), np.uint8),
        np.empty(count, np.bool_),
    )
    if not count:
        return decoded
    # A spare vector keeps codewords, and chunks, out of each other's cache sets.
    levels = _vectors(np.int64(LANES), length // LANES + 1, np.int16).reshape(LANES, length + LANES)
    root, words, group = plan.steps[-1, 2], length >> WORD_LEVEL, min(width, LANES)
    memory = (
        _vectors(side_by_side, words, np.int16),
        _vectors(np.int64(2), np.int64(LANES), np.int16),
        _vectors(chunks, max(length, 2 << SHARED_LEVEL) + 1, np.int16),
        _vectors(chunks, root + 1 + words, np.int16),
        _vectors(chunks, words, np.int16),
        _vectors(chunks + 1, np.int64(1), np.int32),  # `append` writes past the last survivor
        _vectors(chunks, np.int64(2), np.int32),
        _vectors(side_by_side, 2 * length // group + 1, np.int16),
    )
    lists = LANES // group  # narrow lists share a vector
    for first in range(0, len(chosen), lists * side_by_side):
        # A table does not keep its memory alive, but its use in each turn of this loop does.
        flips, tiles, llrs, results = table(memory[0]), table(memory[1]), table(memory[2]), table(memory[3])
        messages, penalties, candidates = table(memory[4]), table(memory[5]), table(memory[6])
        shared, columns = table(memory[7]), length >> LANE_BITS
        count = min(lists * side_by_side, len(chosen) - first)
        for chunk in range(-(-count // lists)):
            start, stop = first + chunk * lists, first + min(count, (chunk + 1) * lists)
            _encode_known(known[start:stop], plan.positions, group, memory[0], chunk)
            for index in range(stop - start):
                quantise(received[chosen[start + index]], levels[index])
                _flip(table(levels), index, columns, memory[0], chunk, index * group)
            _transpose(table(levels), columns, lists, tiles, shared, chunk)

        chunks = search(plan.steps, width, -(-count // lists), shared, llrs, results, penalties, candidates)

        for chunk in range(chunks):
            _restore_known(results, chunk, root, words, flips, messages)
            _check_crc(messages, chunk, plan.positions, plan.checks, penalties)
        for index in range(count):
            stop = chunks * LANES if width > LANES else (index + 1) * group
            score, chunk, path = _best_path(penalties, index * group, stop)
            decoded.passed[first + index] = score < _FAILED
            _read_body(messages, chunk, path, plan.positions, decoded.bodies[first + index])
            codeword = decoded.codewords[first + index]
            for word in range(words):
                unpack_word(codeword, word * WORD, lane(results[chunk, root + 1 + word], path))
    return decoded

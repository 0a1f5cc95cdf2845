"""The kernel: codewords into lanes, through the tree, and each list's best path out again."""

from typing import Any

from rxchain.polar.lanes import (
    LANE_BITS,
    LANES,
    full,
    interleave,
    lane,
    lane_numbers,
    narrow,
    permute,
    table,
    unpack_word,
    where,
    widen,
)
from rxchain.polar.plan import WORD, WORD_LEVEL
from rxchain.polar.quantise import quantise
from rxchain.polar.survivors import DEAD, TAG_BITS
from rxchain.polar.tree import inherit, search
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel

_FAILED = DEAD >> TAG_BITS  # added to the penalty of a path that fails the CRC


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
def _encode_known(known: Bits, positions: Indices, group: int, flips: Indices) -> None:
    """The codeword of each list's known bits, in the list's first lane."""
    for word in range(flips.shape[1]):
        table(flips)[0, word] = full(0)
    for bit in range(known.shape[1]):
        word, shift = positions[bit] >> WORD_LEVEL, positions[bit] & (WORD - 1)
        for index in range(len(known)):
            flips[0, word, index * group] |= known[index, bit] << shift
    _transform(table(flips), 0, flips.shape[1])


@inlined
def _transpose(levels: Any, column: int, lists: int, tiles: Any) -> int:
    """Reorder one vector of each codeword by position, then by codeword. Gives the tile that holds them."""
    for index in range(lists):
        tiles[0, index] = levels[index, column]
    tile, half, span = 0, lists >> 1, 1
    while span < lists:
        for row in range(half):
            low, high = interleave(tiles[tile, row], tiles[tile, row + half])
            tiles[1 - tile, 2 * row], tiles[1 - tile, 2 * row + 1] = low, high
        tile, span = 1 - tile, 2 * span
    return tile


@inlined
def _fill_lanes(levels: Any, length: int, group: int, flips: Any, tiles: Any, llrs: Any) -> None:
    """Put each codeword's LLRs in its list's first lane, flipped so that its known bits are zeros."""
    lists, group_bits = LANES // group, 0
    while 1 << group_bits < group:
        group_bits += 1
    owners = narrow(lane_numbers()) >> group_bits
    is_first = narrow(lane_numbers()) & (group - 1) == 0
    for column in range(length >> LANE_BITS):
        tile = _transpose(levels, column, lists, tiles)
        for offset in range(LANES):
            position = column * LANES + offset
            values = permute(tiles[tile, offset >> group_bits], owners + offset * lists)
            is_kept = flips[0, position >> WORD_LEVEL] & 1 << (position & (WORD - 1)) == 0
            llrs[0, length + position] = where(is_first, where(is_kept, values, full(0) - values), full(0))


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
def decode_batch(
    received: Reals,
    known: Bits,
    list_size: int,
    bodies: Bits,
    codewords: Bits,
    passed: Flags,
    steps: Indices,
    positions: Indices,
    checks: Indices,
    levels: Indices,
    flips: Indices,
    tile_rows: Indices,
    llr_rows: Indices,
    result_rows: Indices,
    message_rows: Indices,
    penalty_rows: Indices,
    candidate_rows: Indices,
) -> None:
    """Decode `received` into `bodies`, `codewords` and `passed`. Lists narrower than a vector share it."""
    tiles, llrs, results = table(tile_rows), table(llr_rows), table(result_rows)
    messages, penalties, candidates = table(message_rows), table(penalty_rows), table(candidate_rows)
    length, root, group = received.shape[1], steps[-1, 2], min(list_size, LANES)
    words = length >> WORD_LEVEL
    for first in range(0, len(received), LANES // group):
        count = min(LANES // group, len(received) - first)
        for index in range(count):
            quantise(received[first + index], levels[index])
        _encode_known(known[first : first + count], positions, group, flips)
        _fill_lanes(table(levels), length, group, table(flips), tiles, llrs)

        chunks = search(steps, list_size, llrs, results, penalties, candidates)

        for chunk in range(chunks):
            _restore_known(results, chunk, root, words, table(flips), messages)
            _check_crc(messages, chunk, positions, checks, penalties)
        for index in range(count):
            score, chunk, path = _best_path(penalties, index * group, (index + chunks) * group)
            passed[first + index] = score < _FAILED
            _read_body(messages, chunk, path, positions, bodies[first + index])
            codeword = codewords[first + index]
            for word in range(words):
                unpack_word(codeword, word * WORD, lane(results[chunk, root + 1 + word], path))

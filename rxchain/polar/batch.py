"""The kernel: codewords into lanes, through the tree, and each list's best path out again."""

from typing import Any

from rxchain.polar.lanes import LANES, full, table, unpack_word, where, widen
from rxchain.polar.plan import WORD, WORD_LEVEL
from rxchain.polar.quantise import quantise
from rxchain.polar.survivors import DEAD, TAG_BITS
from rxchain.polar.tree import inherit, search
from txsim.arrays import Bits, Flags, Indices, Reals
from txsim.compiled import inlined, kernel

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
    for index in range(len(known)):
        for bit in range(known.shape[1]):
            position = positions[bit]
            flips[0, position >> WORD_LEVEL, index * group] |= known[index, bit] << (position & (WORD - 1))
    _transform(table(flips), 0, flips.shape[1])


@inlined
def _fill_lanes(levels: Indices, count: int, group: int, flips: Any, llrs: Indices) -> None:
    """Put each codeword's LLRs in its list's first lane, flipped so that its known bits are zeros."""
    length, rows = levels.shape[1], table(llrs)
    for start in range(0, length, WORD):
        for offset in range(WORD):
            rows[0, length + start + offset] = full(0)
        for index in range(count):
            for offset in range(WORD):
                llrs[0, length + start + offset, index * group] = levels[index, start + offset]
    for start in range(0, length, WORD):
        bits = flips[0, start >> WORD_LEVEL]
        for offset in range(WORD):
            values = rows[0, length + start + offset]
            rows[0, length + start + offset] = where(bits >> offset & 1 == 0, values, full(0) - values)


@inlined
def _syndromes(messages: Any, chunk: int, positions: Indices, checks: Indices) -> Any:
    """Zero in the lanes whose message passes the CRC."""
    syndromes = full(2 * checks[-1] - 1)  # check bits are sent inverted
    for bit in range(len(positions)):
        position = positions[bit]
        is_zero = messages[chunk, position >> WORD_LEVEL] & 1 << (position & (WORD - 1)) == 0
        syndromes = where(is_zero, syndromes, syndromes ^ checks[bit])
    return syndromes


@inlined
def _best_path(scores: Indices, first: int, stop: int) -> tuple[int, int]:
    """The chunk and lane with the lowest score among the paths from `first` to `stop`."""
    best = 1 << 62
    for path in range(first, stop):
        best = min(best, scores[path // LANES, 0, path % LANES] << TAG_BITS | path)
    return divmod(best % (1 << TAG_BITS), LANES)


@kernel
def decode_batch(
    received: Reals,
    known: Bits,
    list_size: int,
    steps: Indices,
    positions: Indices,
    checks: Indices,
    levels: Indices,
    llrs: Indices,
    results: Indices,
    flips: Indices,
    messages: Indices,
    penalties: Indices,
    candidates: Indices,
    bodies: Bits,
    codewords: Bits,
    passed: Flags,
) -> None:
    """Decode `received` into the last three arguments. A list narrower than a vector shares it."""
    words, root = received.shape[1] >> WORD_LEVEL, steps[-1, 2]
    group = min(list_size, LANES)
    for first in range(0, len(received), LANES // group):
        count = min(LANES // group, len(received) - first)
        for index in range(count):
            quantise(received[first + index], levels[index])
        _encode_known(known[first : first + count], positions, group, flips)
        _fill_lanes(levels, count, group, table(flips), llrs)

        chunks = search(steps, list_size, table(llrs), table(results), table(penalties), table(candidates))

        for chunk in range(chunks):
            origins = table(results)[chunk, root]
            for word in range(words):
                bits = table(results)[chunk, root + 1 + word] ^ inherit(table(flips), word, origins)
                table(results)[chunk, root + 1 + word] = table(messages)[chunk, word] = bits
            _transform(table(messages), chunk, words)
            penalty = table(penalties)[chunk, 0] >> TAG_BITS
            passes = widen(_syndromes(table(messages), chunk, positions, checks)) == 0
            table(penalties)[chunk, 0] = where(passes, penalty, penalty + _FAILED)

        for index in range(count):
            chunk, best = _best_path(penalties, index * group, (index + chunks) * group)
            passed[first + index] = penalties[chunk, 0, best] < _FAILED
            for word in range(words):
                unpack_word(codewords[first + index], word * WORD, results[chunk, root + 1 + word, best])
            for bit in range(bodies.shape[1]):
                position = positions[bit]
                word = messages[chunk, position >> WORD_LEVEL, best]
                bodies[first + index, bit] = word >> (position & (WORD - 1)) & 1

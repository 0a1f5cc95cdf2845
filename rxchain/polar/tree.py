"""Min-sum successive-cancellation list decoding, with one path in each lane.

Tables are indexed [chunk, row], where a chunk is one vector's worth of paths. A node of `size` bits has its
LLRs in rows `size` to `2 * size` of `llrs`. Paths are never copied: with its bits, each node leaves in
`results` the origin of each path, which is the lane that its ancestor had when the node began.

Before the first fork a list has one path. The large nodes down to there are held once, in `shared`:
by position, then by list.
"""

from typing import Any

from rxchain.polar.lanes import LANE_BITS, LANES, full, lane, lane_numbers, narrow, permute, where, widen
from rxchain.polar.plan import FIRST_RIGHT, FOLD, FORK, JOIN, LEFT, RIGHT, SHARED_LEVEL, WORD, WORD_LEVEL
from rxchain.polar.survivors import DEAD, TAG, TAG_BITS, best_of_all, best_of_groups
from txsim._support.arrays import Indices
from txsim._support.compiled import inlined


@inlined
def _ancestral_chunks(origins: Any) -> tuple[int, int]:
    """The first and last chunk that origins point into. They are close, as survivors keep their order."""
    return lane(origins, 0) >> LANE_BITS, lane(origins, LANES - 1) >> LANE_BITS


@inlined
def inherit(rows: Any, row: int, origins: Any) -> Any:
    """Each path's ancestor's value in a row."""
    chunk, last = _ancestral_chunks(origins)
    values = permute(rows[chunk, row], origins)
    while chunk < last:
        chunk += 1
        values = where(origins >= chunk * LANES, permute(rows[chunk, row], origins), values)
    return values


@inlined
def _parity_llr(first: Any, second: Any) -> Any:
    """The smaller magnitude with the product of the signs."""
    return max(min(first, second), full(0) - max(first, second))


@inlined
def _left(llrs: Any, chunk: int, half: int) -> None:
    for row in range(half, 2 * half):
        llrs[chunk, row] = _parity_llr(llrs[chunk, row + half], llrs[chunk, row + 2 * half])


@inlined
def _right(llrs: Any, results: Any, chunk: int, half: int, left: int) -> None:
    """Add or subtract the two halves by the left child's bits. This is `inherit`, for two rows at once."""
    origins, bits = results[chunk, left], full(0)
    for row in range(half):
        bits = bits >> 1 if row & (WORD - 1) else results[chunk, left + 1 + (row >> WORD_LEVEL)]
        source, last = _ancestral_chunks(origins)
        first = permute(llrs[source, row + 2 * half], origins)
        second = permute(llrs[source, row + 3 * half], origins)
        while source < last:
            source += 1
            is_here = origins >= source * LANES
            first = where(is_here, permute(llrs[source, row + 2 * half], origins), first)
            second = where(is_here, permute(llrs[source, row + 3 * half], origins), second)
        llrs[chunk, row + half] = where(bits & 1 == 0, second + first, second - first)


@inlined
def _first_right(
    llrs: Any, results: Any, chunk: int, half: int, left: int, shared: Any, source: int, group: int
) -> None:
    """`_right` from shared LLRs. A lane with no path in it yet gets zeros: its origin is no first lane."""
    lists, owners, bits = LANES // group, _list_numbers(group), full(0)
    has_path, vectors = results[chunk, left] & (group - 1) == 0, half // group
    for vector in range(vectors):
        first, second = shared[source, 2 * vectors + vector], shared[source, 3 * vectors + vector]
        total, difference = second + first, second - first
        for row in range(vector * group, (vector + 1) * group):
            bits = bits >> 1 if row & (WORD - 1) else results[chunk, left + 1 + (row >> WORD_LEVEL)]
            places = owners + row * lists
            values = where(bits & 1 == 0, permute(total, places), permute(difference, places))
            llrs[chunk, half + row] = where(has_path, values, full(0))


@inlined
def _list_numbers(group: int) -> Any:
    """Which list each lane belongs to, if each has `group` lanes."""
    group_bits = 0
    while 1 << group_bits < group:
        group_bits += 1
    return narrow(lane_numbers()) >> group_bits


@inlined
def _descend(steps: Indices, shared: Any, llrs: Any, chunk: int, group: int) -> int:
    """Take the first steps, and put the node that they reach in each list's first lane. Gives their count.

    Their penalties would be the same for all paths, so they are left out.
    """
    count, size, lists = steps[0, 1] - SHARED_LEVEL, 1 << SHARED_LEVEL, LANES // group
    for index in range(count):
        half = (1 << steps[index, 1]) // (2 * group)
        for row in range(half, 2 * half):
            first, second = shared[chunk, row + half], shared[chunk, row + 2 * half]
            shared[chunk, row] = _parity_llr(first, second) if steps[index, 0] == LEFT else first + second
    owners, is_first = _list_numbers(group), narrow(lane_numbers()) & (group - 1) == 0
    for row in range(size, 2 * size):
        values = permute(shared[chunk, row * lists >> LANE_BITS], owners + row * lists)
        llrs[chunk, row] = where(is_first, values, full(0))
    return int(count)


@inlined
def _fold(llrs: Any, penalties: Any, chunk: int, half: int) -> None:
    """The left child's bits are zeros: each path pays for the LLRs that say otherwise."""
    loss = full(0)
    for row in range(half, 2 * half):
        first, second = llrs[chunk, row + half], llrs[chunk, row + 2 * half]
        loss = loss - min(_parity_llr(first, second), 0)
        llrs[chunk, row] = first + second
    penalties[chunk, 0] = penalties[chunk, 0] + (widen(loss) << TAG_BITS)


@inlined
def _join(results: Any, chunk: int, half: int, node: int, left: int, left_is_frozen: bool) -> None:
    """The node's bits are (left ^ right, right)."""
    words = (half + WORD - 1) >> WORD_LEVEL
    right = left + 1 + words
    origins = results[chunk, right]
    results[chunk, node] = origins if left_is_frozen else inherit(results, left, origins)
    for word in range(1, 1 + words):
        second = results[chunk, right + word]
        first = second if left_is_frozen else second ^ inherit(results, left + word, origins)
        if half < WORD:
            results[chunk, node + word] = first | second << half
        else:
            results[chunk, node + word] = first
            results[chunk, node + word + words] = second


@inlined
def _children(llrs: Any, penalties: Any, chunk: int, size: int) -> tuple[Any, Any]:
    """The keys of each path's two candidates: all zeros, and all ones."""
    against_zeros, against_ones = full(0), full(0)
    for row in range(size, 2 * size):
        against_zeros = against_zeros - min(llrs[chunk, row], 0)
        against_ones = against_ones + max(llrs[chunk, row], 0)
    parents = penalties[chunk, 0] | (lane_numbers() + chunk * LANES) << 1
    return parents + (widen(against_zeros) << TAG_BITS), (parents | 1) + (widen(against_ones) << TAG_BITS)


@inlined
def _adopt(keys: Any, results: Any, penalties: Any, chunk: int, size: int, node: int) -> None:
    """Make the surviving candidates the paths."""
    tags = narrow(keys) & TAG
    penalties[chunk, 0] = keys & ~TAG
    results[chunk, node] = tags >> 1
    results[chunk, node + 1] = (full(0) - (tags & 1)) >> (WORD - size)


@inlined
def _advance(
    step: int, half: int, node: int, left: int, chunks: int, llrs: Any, results: Any, penalties: Any
) -> None:
    """Take any step but a fork. A loop for each kind is faster than one loop that chooses."""
    if step == LEFT:
        for chunk in range(chunks):
            _left(llrs, chunk, half)
    elif step == RIGHT:
        for chunk in range(chunks):
            _right(llrs, results, chunk, half, left)
    elif step == FOLD:
        for chunk in range(chunks):
            _fold(llrs, penalties, chunk, half)
    elif step == JOIN:
        for chunk in range(chunks):
            _join(results, chunk, half, node, left, False)
    else:
        for chunk in range(chunks):
            _join(results, chunk, half, node, left, True)


@inlined
def search(
    steps: Indices,
    list_size: int,
    chunks: int,
    shared: Any,
    llrs: Any,
    results: Any,
    penalties: Any,
    candidates: Any,
) -> int:
    """Decode the root in `shared`. Gives the chunks in use.

    Short lists may fill several chunks from the start. Each step waits on the last, and they fill the waits.
    """
    group = min(list_size, LANES)
    nothing, taken = widen(full(0)), 0
    for chunk in range(chunks):
        taken = _descend(steps, shared, llrs, chunk, group)
        penalties[chunk, 0] = where(lane_numbers() & (group - 1) == 0, nothing, nothing + DEAD)
    paths = 1
    for index in range(taken, len(steps)):
        step, size, node, left = steps[index, 0], 1 << steps[index, 1], steps[index, 2], steps[index, 3]
        if step == FIRST_RIGHT:
            for chunk in range(chunks):
                _first_right(
                    llrs, results, chunk, size >> 1, left, shared, chunk * (list_size <= LANES), group
                )
            continue
        if step != FORK:
            _advance(step, size >> 1, node, left, chunks, llrs, results, penalties)
            continue
        paths = min(2 * paths, list_size)
        if paths <= LANES:
            for chunk in range(chunks):
                zeros, ones = _children(llrs, penalties, chunk, size)
                _adopt(best_of_groups(zeros, ones, group), results, penalties, chunk, size, node)
        else:
            for chunk in range(chunks):
                candidates[chunk, 0], candidates[chunk, 1] = _children(llrs, penalties, chunk, size)
            best_of_all(candidates, chunks, paths, penalties)
            chunks = paths >> LANE_BITS
            for chunk in range(chunks):
                _adopt(penalties[chunk, 0], results, penalties, chunk, size, node)
    return chunks

"""Which paths outlive a fork.

A candidate is one 32-bit key: its penalty, then its parent's lane, then its bit. Keys never tie, and the
smallest survive.
"""

from typing import Any

from rxchain.polar.lanes import LANES, append, count, interleave, largest, smallest, sort_groups
from txsim._support.compiled import inlined

TAG_BITS = 11  # a lane and a bit
TAG = (1 << TAG_BITS) - 1
DEAD = (1 << 31) - 1 - TAG  # the penalty of a lane with no path in it yet
MAX_LIST_SIZE = 1 << (TAG_BITS - 1)


@inlined
def best_of_groups(zeros: Any, ones: Any, size: int) -> Any:
    """For lists within one vector: the best `size` of the candidates in each group of `size` lanes."""
    return min(sort_groups(zeros, size, False), sort_groups(ones, size, True))


@inlined
def _threshold(candidates: Any, chunks: int, keep: int) -> int:
    """A key with exactly `keep` candidates at or below it, by bisection."""
    paths = chunks * LANES
    least, most = max(candidates[0, 0], candidates[0, 1]), min(candidates[0, 0], candidates[0, 1])
    for chunk in range(chunks):
        zeros, ones = candidates[chunk, 0], candidates[chunk, 1]
        least = min(least, max(zeros, ones))
        # Once the list is full, the paths' better children alone would fill it.
        most = max(most, min(zeros, ones) if keep == paths else max(zeros, ones))
    low, high = smallest(least), largest(most)
    if keep == 2 * paths:
        return high
    while low < high:
        middle = (low + high) >> 1
        kept = 0
        for chunk in range(chunks):
            kept += count(candidates[chunk, 0] <= middle) + count(candidates[chunk, 1] <= middle)
        if kept == keep:
            return middle
        low, high = (middle + 1, high) if kept < keep else (low, middle)
    return high


@inlined
def best_of_all(candidates: Any, chunks: int, keep: int, survivors: Any) -> None:
    """For lists across vectors: write the best `keep` candidates, in the order of their parents."""
    limit = _threshold(candidates, chunks, keep)
    length = 0
    for chunk in range(chunks):
        first, second = interleave(candidates[chunk, 0], candidates[chunk, 1])
        length = append(survivors, length, first, first <= limit)
        length = append(survivors, length, second, second <= limit)

"""The walk through a code's tree, worked out once for each code and number of known bits."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from txsim._support.arrays import Flags, IndexRows, Indices
from txsim._support.records import Record, record
from txsim.crc import parity_matrix
from txsim.polar import PolarCode

WORD_LEVEL = 4
WORD = 1 << WORD_LEVEL  # decided bits are packed, this many to a lane

# The steps. Each acts on a node of 2^level bits.
LEFT = 0  # LLRs of the left child
RIGHT = 1  # LLRs of the right child, given the left child's bits
JOIN = 2  # the node's bits, from both children's
FOLD = 3  # the left child is all frozen: pay its penalty, and go right
REPEAT = 4  # the node's bits after a FOLD
FORK = 5  # a repetition node: each path tries all zeros and all ones
FIRST_RIGHT = 6  # RIGHT, for a node that began before any fork, and whose LLRs all paths share

SHARED_LEVEL = 5  # the first steps lead down to such a node, which is still a vector wide


@record
@dataclass
class Plan(Record):
    steps: IndexRows  # (steps, 4): the step, its level, and the rows of its own result and of its children's
    positions: Indices  # of the body's bits, then the CRC's
    checks: Indices  # what a one at each of those positions adds to the CRC's syndrome
    body_bits: int


def result_row(level: int, is_right: bool) -> int:
    """Where a node leaves its result: a row of origins, then its words. The left sibling's comes first."""
    return sum(2 * _result_rows(below) for below in range(level)) + is_right * _result_rows(level)


def _result_rows(level: int) -> int:
    return 1 + max(1, (1 << level) // WORD)


def _walk(free: Flags, is_right: bool, is_first: bool) -> list[tuple[int, int, int, int]]:
    """Steps for a node. A right child is never all frozen, as each of its bits outweighs one on the left."""
    level = len(free).bit_length() - 1
    node = (level, result_row(level, is_right), result_row(max(level - 1, 0), False))
    left, right = free[: len(free) // 2], free[len(free) // 2 :]
    if len(free) <= WORD and not free[:-1].any():
        return [(FORK, *node)]
    if not left.any():
        return [(FOLD, *node), *_walk(right, True, is_first), (REPEAT, *node)]
    turn = FIRST_RIGHT if is_first and level > SHARED_LEVEL else RIGHT
    return [
        (LEFT, *node),
        *_walk(left, False, is_first),
        (turn, *node),
        *_walk(right, True, False),
        (JOIN, *node),
    ]


@lru_cache(maxsize=64)
def plan(code: PolarCode, known_bits: int) -> Plan:
    free = np.zeros(code.length, bool)
    free[code.information_positions[known_bits:]] = True
    parities = np.vstack(
        [parity_matrix(code.body_bits, code.crc_bits), np.eye(code.crc_bits, dtype=np.uint8)]
    )
    checks = parities @ (1 << np.arange(code.crc_bits))
    return Plan(
        np.array(_walk(free, False, True)),
        np.array(code.information_positions, np.int64),
        checks,
        code.body_bits,
    )

"""The list decoder as its callers see it."""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rxchain.polar.batch import decode_batch
from rxchain.polar.lanes import LANES
from rxchain.polar.plan import WORD, plan, result_row
from rxchain.polar.survivors import MAX_LIST_SIZE
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.errors import InputError
from txsim.polar import PolarCode

_CACHE_LINE = 64
_LIST_STEP = 32  # the widest vector, so that a list size means the same on every processor
_LENGTHS = frozenset(1 << level for level in range(5, 14))


class Decoded(NamedTuple):
    """For each codeword, the likeliest path that passes the CRC, or else the likeliest path."""

    bodies: Bits  # (count, body_bits)
    codewords: Bits  # (count, length)
    passed: Flags  # (count,)


def decode(code: PolarCode, llrs: Reals, list_size: int, known: Bits | None = None) -> Decoded:
    """CRC-aided list decoding of LLRs (count, length) of any scale, where positive means bit 0.

    `known` (count, P) gives the first P bits of each body. `list_size` is rounded up to a power of two, or
    above 32 to a multiple of 32. A codeword's result does not depend on the rest of its batch.
    """
    llrs = np.ascontiguousarray(llrs, np.float32)
    if not llrs.flags.carray:
        llrs = llrs.copy()  # numba would compile the kernel again for read-only or unaligned memory
    count = len(llrs)
    known = np.empty((count, 0), np.uint8) if known is None else np.array(known, np.uint8, order="C")
    _check(code, llrs, list_size, known)
    width = min(1 << int(list_size - 1).bit_length(), -(-int(list_size) // _LIST_STEP) * _LIST_STEP)
    decoded = Decoded(
        np.empty((count, code.body_bits), np.uint8), np.empty(llrs.shape, np.uint8), np.empty(count, bool)
    )
    workspace = _workspace(threading.get_ident(), code.length, -(-width // LANES))
    decode_batch(llrs, known, width, *decoded, *plan(code, known.shape[1]), *workspace)
    return decoded


def _check(code: PolarCode, llrs: Reals, list_size: int, known: Bits) -> None:
    """The kernel checks no bounds."""
    if not 1 <= list_size <= MAX_LIST_SIZE:
        raise InputError(f"The list size must be from 1 to {MAX_LIST_SIZE}, not {list_size}.")
    if code.length not in _LENGTHS or code.body_bits + code.crc_bits > code.length:
        raise InputError(f"The length of {code} must be a power of two from 32 to 8192 that holds its bits.")
    if llrs.shape[1:] != (code.length,):
        raise InputError(f"LLRs must have the shape (count, {code.length}), not {llrs.shape}.")
    if known.ndim != 2 or len(known) != len(llrs) or known.shape[1] > code.body_bits:
        wanted = f"({len(llrs)}, at most {code.body_bits})"
        raise InputError(f"Known bits must have the shape {wanted}, not {known.shape}.")


@lru_cache(maxsize=32)
def _workspace(thread: int, length: int, chunks: int) -> tuple[Indices, ...]:
    """The kernel's scratch arrays, in the order of its arguments. Each thread keeps its own."""
    return (
        # A spare vector keeps codewords, and chunks, out of each other's cache sets.
        _aligned(np.int16, LANES, length + LANES),  # levels
        _aligned(np.int16, 1, length // WORD, LANES),  # flips
        _aligned(np.int16, 2, LANES, LANES),  # tiles
        _aligned(np.int16, chunks, 2 * length + 1, LANES),  # LLRs
        _aligned(np.int16, chunks, result_row(length.bit_length() - 1, True), LANES),  # results
        _aligned(np.int16, chunks, length // WORD, LANES),  # messages
        _aligned(np.int32, chunks + 1, 1, LANES),  # penalties; `append` writes past the last survivor
        _aligned(np.int32, chunks, 2, LANES),  # candidates
    )


def _aligned(dtype: type[np.integer], *shape: int) -> Indices:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)

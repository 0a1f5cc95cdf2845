"""The list decoder as its callers see it."""

import numpy as np

from rxchain.polar.batch import Decoded, decode_batch
from rxchain.polar.plan import plan
from rxchain.polar.survivors import MAX_LIST_SIZE
from txsim._support.arrays import Bits, Reals
from txsim._support.errors import InputError
from txsim.polar import PolarCode

_LENGTHS = frozenset(1 << level for level in range(5, 14))


def decode(code: PolarCode, llrs: Reals, list_size: int, known: Bits | None = None) -> Decoded:
    """CRC-aided list decoding of LLRs (count, length) of any scale, where positive means bit 0.

    `known` (count, P) gives the first P bits of each body. `list_size` is rounded up to a power of two, or
    above 32 to a multiple of 32. A codeword's result does not depend on the rest of its batch.
    """
    llrs = np.require(llrs, np.float32, ["C", "A"])
    count = len(llrs)
    known = np.empty((count, 0), np.uint8) if known is None else np.array(known, np.uint8, order="C")
    _check(code, llrs, list_size, known)
    return decode_batch(llrs, np.arange(count), known, int(list_size), plan(code, known.shape[1]))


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

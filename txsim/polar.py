"""The CRC-aided polar code."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from txsim._support.arrays import Bits, Indices
from txsim.crc import crc


@dataclass(frozen=True)
class PolarCode:
    """A code of `length` bits (N) that carries a body and its CRC."""

    length: int
    body_bits: int
    crc_bits: int

    @cached_property
    def information_positions(self) -> Indices:
        """The K heaviest positions, lightest first. Position i weighs Σ 2^(k/4) over its set bits k."""
        exponents = np.arange(self.length.bit_length() - 1)
        weights = (np.arange(self.length)[:, None] >> exponents & 1) @ 2.0 ** (exponents / 4)
        return np.argsort(weights, kind="stable")[-(self.body_bits + self.crc_bits) :]

    def encode(self, bodies: Bits) -> Bits:
        """Codewords (count, length) of bodies (count, body_bits): c = u·F^⊗n, without bit reversal."""
        table = _codeword_table(self)
        packed = np.packbits(bodies, axis=1).T
        words = np.bitwise_xor.reduce(table[np.arange(len(table))[:, None], packed], axis=0)
        return np.unpackbits(words.view(np.uint8), axis=1)

    def transform(self, bodies: Bits) -> Bits:
        """The same by its definition, which is several times slower."""
        # With positions first, each butterfly is one long XOR across the batch.
        bits = np.zeros((self.length, len(bodies)), np.uint8)
        bits[self.information_positions] = np.hstack([bodies, crc(bodies, self.crc_bits)]).T
        for stage in range(self.length.bit_length() - 1):
            halves = bits.reshape(self.length >> (stage + 1), 2, len(bodies) << stage)
            halves[:, 0] ^= halves[:, 1]
        return np.ascontiguousarray(bits.T)


@lru_cache(maxsize=4)
def _codeword_table(code: PolarCode) -> Indices:
    """The code is affine, so a codeword is the XOR of one packed row for each byte of its body."""
    size = -(-code.body_bits // 8)
    units = np.packbits(code.transform(np.eye(8 * size + 1, code.body_bits, dtype=np.uint8)), axis=1).view(
        np.uint32
    )
    rows = (units[:-1] ^ units[-1]).reshape(size, 8, -1)
    table = np.zeros((size, 1, rows.shape[2]), np.uint32)
    for bit in reversed(range(8)):
        table = np.hstack([table, table ^ rows[:, bit, None]])
    table[0] ^= units[-1]
    return table

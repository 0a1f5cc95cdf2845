"""Cyclic redundancy checks, as affine maps over GF(2) so that a whole batch is one product."""

from functools import cache

import numpy as np

from txsim._support.arrays import Bits

POLYNOMIALS = {6: 0x61, 8: 0x19B, 11: 0xE21, 16: 0x11021}


@cache
def parity_matrix(body_bits: int, crc_bits: int) -> Bits:
    """The remainder that each body bit leaves alone: (body_bits, crc_bits), most significant first."""
    remainders = np.empty(body_bits, np.int64)
    register = 1 << (crc_bits - 1)
    for position in reversed(range(body_bits)):
        register <<= 1
        if register >> crc_bits:
            register ^= POLYNOMIALS[crc_bits]
        remainders[position] = register
    return (remainders[:, None] >> np.arange(crc_bits)[::-1] & 1).astype(np.uint8)


def crc(bodies: Bits, crc_bits: int) -> Bits:
    """Check bits (count, crc_bits) of bodies (count, bits), inverted so that silence is no message."""
    # Sums wrap at 256, which keeps their parity.
    return ~(bodies @ parity_matrix(bodies.shape[1], crc_bits)) & np.uint8(1)

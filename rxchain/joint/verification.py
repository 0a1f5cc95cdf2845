"""Whether a decoded word is real. The test needs no powers, no noise level and no antenna count."""

import numpy as np

from txsim.arrays import Bits, Reals
from txsim.compiled import kernel


@kernel
def margins(llrs: Reals, codewords: Bits, free_bits: int) -> Reals:
    """How much better each codeword (K, N) fits its LLRs (K, N) than chance allows, in nats.

    One of 2^b random words reaches a correlation r with probability 2^b·(1 − r²)^(N/2) at most. The margin
    is minus the logarithm of that.
    """
    count, length = llrs.shape
    result = np.empty(count, np.float32)
    for word in range(count):
        along = energy = np.float32(0)
        for bit in range(length):
            llr = llrs[word, bit]
            along += -llr if codewords[word, bit] else llr
            energy += llr * llr
        correlation = along / np.sqrt(length * energy) if along > 0 and energy > 0 else 0.0
        result[word] = -0.5 * length * np.log(max(1 - correlation**2, 1e-6)) - free_bits * np.log(2.0)
    return result

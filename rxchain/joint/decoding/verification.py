"""Whether a decoded word is real. The test needs no powers, no noise level and no antenna count.

A CRC alone is too weak: noise passes 11 bits four times in ten with a list of 1,024. So a word must also
beat chance by a margin, in nats. The bars below were set by simulation.
"""

import numpy as np

from rxchain.joint.constants import UNREACHABLE
from txsim._support.arrays import Bits, Reals
from txsim._support.compiled import inlined


@inlined
def needs_no_check(list_size: int, easy: bool, first_round: bool) -> float:
    """The margin that puts a word beyond doubt. In an easy round few decodes fail, so few pass by luck."""
    if not easy and list_size > 1:
        return 30.0 if list_size <= 8 else UNREACHABLE
    # Later rounds have more false candidates, and fewer true ones.
    return (0.0 if first_round else 5.0) + (0.0 if list_size <= 8 else 9.0 if list_size <= 32 else 19.0)


@inlined
def falls_short(margin: float, capacity_ratio: float, free_bits: int) -> bool:
    """Whether a word fits its LLRs far worse than a true word would at its user's SINR."""
    chance = free_bits * np.log(2.0)
    return bool(margin + chance < 0.6 * capacity_ratio * chance - 30)


@inlined
def soft_weight(margin: float, free_bits: int, length: int) -> float:
    """ρ for a word that was not accepted: roughly its correlation with the word that was sent.

    Any word that fits as well as chance allows shares some of the true one, and more so at a high code rate.
    """
    by_chance = 1 - 2 ** (-2 * free_bits / length)
    return float(min(max(0.05 + 1.9 * by_chance + 0.03 * margin, 0.2), 0.97))


@inlined
def margin_of(llrs: Reals, codeword: Bits, free_bits: int) -> float:
    """How much better a codeword (N,) fits its LLRs (N,) than chance allows.

    One of 2^b random words reaches a correlation r with probability 2^b·(1 − r²)^(N/2) at most. The margin
    is minus the logarithm of that.
    """
    along, energy, length = np.float32(0), np.float32(0), len(llrs)
    for bit in range(length):
        along += -llrs[bit] if codeword[bit] else llrs[bit]
        energy += llrs[bit] * llrs[bit]
    correlation = along / np.sqrt(length * energy) if along > 0 and energy > 0 else 0.0
    return float(-0.5 * length * np.log(max(1 - correlation**2, 1e-6)) - free_bits * np.log(2.0))

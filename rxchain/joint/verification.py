"""Whether a decoded word is real. The test needs no powers, no noise level and no antenna count.

A CRC alone is too weak: noise passes 11 bits four times in ten with a list of 1,024. So a word must also
beat chance by a margin, in nats. The bars below were set by simulation.
"""

import numpy as np

from rxchain.joint.constants import RIVAL_LEAD, UNREACHABLE, WORTH_A_CHECK
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import kernel
from txsim.waveform import Waveform


def needs_no_check(list_size: int, easy: bool, first_round: bool) -> float:
    """The margin that puts a word beyond doubt. In an easy round few decodes fail, so few pass by luck."""
    if not easy and list_size > 1:
        return 30.0 if list_size <= 8 else UNREACHABLE
    # Later rounds have more false candidates, and fewer true ones.
    return (0.0 if first_round else 5.0) + (0.0 if list_size <= 8 else 9.0 if list_size <= 32 else 19.0)


@kernel
def outdo_rivals(owners: Indices, margins: Reals, best_margins: Reals) -> Flags:
    """Which words are worth a check, given their owners' best margins so far. Those are updated."""
    plausible = np.empty(len(owners), np.bool_)
    for word, owner in enumerate(owners):
        plausible[word] = margins[word] > max(best_margins[owner] - RIVAL_LEAD, WORTH_A_CHECK)
        best_margins[owner] = max(best_margins[owner], margins[word])
    return plausible


@kernel
def fall_short(passed: Flags, margins: Reals, capacity_ratios: Reals, free_bits: int) -> bool:
    """Whether any word that passed fits its LLRs far worse than a true word would at its user's SINR."""
    chance, found = free_bits * np.log(2.0), False
    for word in range(len(passed)):
        found |= passed[word] and margins[word] + chance < 0.6 * capacity_ratios[word] * chance - 30
    return found


def soft_weights(waveform: Waveform, margins: Reals) -> Reals:
    """ρ for words that were not accepted: roughly their correlation with the word that was sent.

    Any word that fits as well as chance allows shares some of the true one, and more so at a high code rate.
    """
    by_chance = 1 - 2 ** (-(waveform.payload_bits - waveform.pilot_bits) / waveform.data_length)
    return np.minimum(np.maximum(0.05 + 1.9 * by_chance + 0.03 * margins, 0.2), 0.97)


@kernel
def margins_of(llrs: Reals, codewords: Bits, free_bits: int) -> Reals:
    """How much better each codeword (K, N) fits its LLRs (K, N) than chance allows.

    One of 2^b random words reaches a correlation r with probability 2^b·(1 − r²)^(N/2) at most. The margin
    is minus the logarithm of that.
    """
    count, length = llrs.shape
    margins = np.empty(count, np.float32)
    for word in range(count):
        along = energy = np.float32(0)
        for bit in range(length):
            llr = llrs[word, bit]
            along += -llr if codewords[word, bit] else llr
            energy += llr * llr
        correlation = along / np.sqrt(length * energy) if along > 0 and energy > 0 else 0.0
        margins[word] = -0.5 * length * np.log(max(1 - correlation**2, 1e-6)) - free_bits * np.log(2.0)
    return margins

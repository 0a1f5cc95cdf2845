"""The list decoder as the joint receiver calls it: with the pilot bits known, and a margin for each word."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rxchain.joint.constants import CRC_WORTH, SHORT_LIST
from rxchain.joint.decoding.verification import margin_of
from rxchain.joint.state import JointState
from rxchain.polar.batch import decode_batch
from rxchain.polar.plan import Plan, plan
from txsim._support.arrays import Bits, Flags, IndexRows, Indices, RealRows, Reals
from txsim._support.compiled import linked
from txsim._support.records import Record, record
from txsim.waveform import Waveform


@record
@dataclass(kw_only=True)
class Code(Record):
    """What the decoder has to know of a waveform."""

    given_pilots: Plan  # with the pilot bits known, where the code holds them
    blind: Plan
    known_bits: int
    bits_per_pilot: int
    free_bits: int  # that a word adds to its pilots
    widest_list: int


class Words(NamedTuple):
    """The decoder's output."""

    bodies: Bits
    codewords: Bits
    passed: Flags
    margins: Reals


@lru_cache(maxsize=8)
def code_of(waveform: Waveform, widest_list: int) -> Code:
    """It is shared, so it must not be changed."""
    known_bits = waveform.pilot_bits if waveform.encode_pilot_bits else 0
    return Code(
        given_pilots=plan(waveform.code, known_bits),
        blind=plan(waveform.code, 0),
        known_bits=known_bits,
        bits_per_pilot=waveform.bits_per_pilot,
        free_bits=waveform.payload_bits - waveform.pilot_bits,
        widest_list=widest_list,
    )


@linked
def decode_words(
    state: JointState,
    code: Code,
    llrs: RealRows,
    rows: IndexRows,
    chosen: Indices,
    size: int,
    pilots_known: bool,
) -> Words:
    """Decode the chosen rows of the LLRs, and add to the slot's count of decodes."""
    known, step = np.empty((len(chosen), code.known_bits * pilots_known), np.uint8), code.bits_per_pilot
    for word, index in enumerate(chosen):
        for stage in range(rows.shape[1] if known.shape[1] else 0):
            for bit in range(step):
                known[word, stage * step + bit] = rows[index, stage] >> (step - 1 - bit) & 1
    steps = code.given_pilots if pilots_known else code.blind
    bodies, codewords, passed = decode_batch(llrs, chosen, known, min(size, code.widest_list), steps)
    margins, free_bits = np.empty(len(chosen), np.float32), code.free_bits + code.known_bits - known.shape[1]
    for word, index in enumerate(chosen):
        margins[word] = margin_of(llrs[index], codewords[word], free_bits)
    state.decodes += len(chosen)
    return Words(bodies, codewords, passed, margins)


@linked
def best_variant(state: JointState, code: Code, llrs: RealRows, pilots: Indices) -> Words:
    """The one word that fits best, among those that a short list finds in variants of a user's LLRs."""
    rows, variants = np.empty((len(llrs), len(pilots)), np.int64), np.empty(len(llrs), np.int64)
    for variant in range(len(llrs)):
        variants[variant] = variant
        for stage in range(len(pilots)):
            rows[variant, stage] = pilots[stage]
    bodies, codewords, passed, margins = decode_words(state, code, llrs, rows, variants, SHORT_LIST, True)
    best = 0
    for variant in range(len(llrs)):
        if margins[variant] + CRC_WORTH * passed[variant] > margins[best] + CRC_WORTH * passed[best]:
            best = variant
    one = slice(best, best + 1)
    return Words(bodies[one], codewords[one], passed[one], margins[one])

"""The last test of a slot's words: is each one the whole of the signal that comes from its direction?

A shifted or rotated codeword is close to other codewords, and a list finds one that passes the CRC. At a high
SNR that word beats chance by any margin. But it leaves much of the signal unexplained, and other words,
which fail the CRC, fit as well.
"""

from typing import NamedTuple

import numpy as np

from rxchain import polar
from rxchain.joint.constants import (
    ALIKE_WORDS,
    BETTER_RIVAL,
    BROKEN_SHARE,
    CLOSE_RIVAL,
    DEEPEST_CANCELLATION,
    DISTANT_RIVAL,
    DOUBTFUL_MARGIN,
    DOUBTFUL_SHARE,
    DOUBTFUL_SINR,
    FAILED_SLOT,
    FEW,
    FEW_ANTENNAS,
    LEAST_MARGIN,
    LEAST_MARGIN_IF_DAMAGED,
    LEAST_MARGIN_IF_FAILED,
    LEAST_MARGIN_IF_UNCHECKED,
    MOST_UNEXPLAINED,
    OVERLOAD,
    PARALLEL,
    ROUGH_FIT_BELOW,
    SHORT_LIST,
    UNCERTAINTY,
    UNREACHABLE,
)
from rxchain.joint.decoding.verification import margin_of
from rxchain.joint.decoding.words import Code, decode_words
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import fit, terms_of
from rxchain.joint.state import Accepted, JointState, same_pilots
from rxchain.linalg.algebra import hermitian_inverse, mean_square, ones, symbol_gram, total
from rxchain.linalg.products import CONJUGATE_LEFT, HERMITIAN, PLAIN, ROUGH, subtract, times
from rxchain.linalg.vectors import crossed_inner, inner, mix
from txsim._support.arrays import Bits, Complexes, Flags, RealRows, Reals
from txsim._support.compiled import inlined, linked
from txsim.encoder import pilot_bits


class _Directions(NamedTuple):
    """What a residual with the covariance C holds in the directions of K channels, over their own power."""

    combiners: Complexes  # (K, M), with unit gain
    totals: Reals  # 1/(hᴴ·C⁻¹·h)
    shares: Reals  # that, less the noise
    own_shares: Reals  # that, less the most that C puts in any direction by chance


@linked
def is_suspect(model: SignalModel, state: JointState) -> bool:
    """Whether anything in a slot gives cause for the test."""
    count = len(state.accepted)
    is_hard = len(state.candidates) > count or (
        state.antennas <= FEW_ANTENNAS
        and not state.easy
        and (count < FEW or total(_are_pieces(model, state.accepted)) > 0)
    )
    is_damaged = state.misfit or state.samples is not None or model.has_offsets
    return count > 0 and (is_damaged or is_hard or _any_fell_short_alone(state))


@inlined
def _any_fell_short_alone(state: JointState) -> bool:
    """Two users who chose the same pilots pass for one of twice the power, so their words do fall short."""
    users, rows = state.accepted, state.accepted.rows
    for user in range(len(users)):
        alone = users.fell_short[user]
        for other in range(len(users) if alone and state.antennas > FEW_ANTENNAS else 0):
            alone &= not same_pilots(rows, user, rows, other) or _are_parallel(users.channels, user, other)
        if alone:
            return True
    return False


def misfits(model: SignalModel, state: JointState, code: Code) -> Flags:
    """The accepted users whose words are to be refused."""
    users, data = state.accepted, state.received[model.data_part]
    signals, channels = model.data_signals(users), users.channels
    cleaned = residual = subtract(data, signals, channels, 1.0)[0]
    if state.samples is not None:
        # Further paths can absorb what a false word leaves, so the words are judged without them.
        data = model.to_parts(state.samples)[model.data_part]
        channels = fit(users.powers, terms_of(signals, data, state.noise_power)).channels
        residual = subtract(data, signals, channels, 1.0)[0]
    left = _directions(state, model.symbol_spaced(residual), channels)
    unexplained = left.shares > MOST_UNEXPLAINED + UNCERTAINTY * left.totals
    if state.samples is not None and state.antennas >= FEW_ANTENNAS and unexplained.any():
        # The other users' paths are no fault of a word's, and many antennas can tell them apart.
        cleaned_shares = _directions(state, model.symbol_spaced(cleaned), users.channels).shares
        unexplained &= (left.own_shares > MOST_UNEXPLAINED) | (cleaned_shares > DOUBTFUL_SHARE)
    noise = model.llrs(left.combiners, residual, users.groups, users.offsets)
    if model.row_weights is None:
        margins, leads = _leads(state, code, _with_words(noise, users.codewords), False)
    else:
        margins, leads = _leads_with_gap(model, state, code, noise)
    return _refused(model, state, left, unexplained, margins, leads)


@linked
def _refused(
    model: SignalModel, state: JointState, left: _Directions, unexplained: Flags, margins: Reals, leads: Reals
) -> Flags:
    """A word must explain its direction, lead its rival, and beat chance."""
    users, damaged = state.accepted, state.samples is not None or state.row_weights is not None
    refused, pieces = _are_residue(users.channels), _are_pieces(model, users)
    excused = np.empty(len(users), np.bool_)
    # In an overloaded slot, undecoded users lie in every direction. A word with no rival is then excused.
    overloaded = not damaged and len(users) + len(state.candidates) >= OVERLOAD
    for user, margin in enumerate(margins):
        excused[user] = (
            overloaded and leads[user] > DISTANT_RIVAL and left.own_shares[user] < MOST_UNEXPLAINED
        )
        doubtful = left.shares[user] > DOUBTFUL_SHARE or left.totals[user] < 1 / DOUBTFUL_SINR
        refused[user] |= (
            pieces[user]
            or (unexplained[user] and not excused[user])
            or leads[user] < (CLOSE_RIVAL if doubtful or margin < DOUBTFUL_MARGIN else BETTER_RIVAL)
            or margin < _least_margin(model, state, users.margins[user], damaged)
        )
    count = total(refused)
    if count >= BROKEN_SHARE * len(users):
        # The slot does not fit the model, so only words that leave no doubt are kept.
        for user in range(len(users)):
            faint = left.totals[user] > 1 / DOUBTFUL_SINR and count > 1
            refused[user] |= (left.shares[user] > DOUBTFUL_SHARE or faint) and not excused[user]
    return refused


@inlined
def _least_margin(model: SignalModel, state: JointState, accepted_with: float, damaged: bool) -> float:
    """What a word needs now. Fitting a channel to it has added about a nat for each antenna."""
    # So many attempts give a few words by luck.
    if accepted_with < LEAST_MARGIN_IF_FAILED and len(state.candidates) > FAILED_SLOT * len(state.accepted):
        return UNREACHABLE
    # Each hypothesis is another chance for a false word, and a quick slot has had no last check.
    if accepted_with < DOUBTFUL_MARGIN and model.has_offsets and not state.last_checked:
        return LEAST_MARGIN_IF_UNCHECKED + state.antennas
    return LEAST_MARGIN_IF_DAMAGED + state.antennas if damaged else LEAST_MARGIN


@linked
def _directions(state: JointState, residual: Complexes, channels: Complexes) -> _Directions:
    (count, antennas), dimensions = channels.shape, len(residual) * (1 - state.leverage)
    how = ROUGH if mean_square(residual) < ROUGH_FIT_BELOW * state.noise_power else PLAIN
    covariance = times(residual.T, residual, CONJUGATE_LEFT | HERMITIAN | how, 1 / dimensions)
    loading = state.least_noise_power + state.noise_power * antennas / dimensions  # for slots that are short
    inverse, trace = hermitian_inverse(covariance, loading), 0.0
    for antenna in range(antennas):
        trace += inverse[antenna, antenna].real
    floor = antennas / trace  # in a direction that is nobody's
    combiners = times(channels, inverse, PLAIN, 1.0)
    spread = np.sqrt(max(mix(inverse, floor, inverse, 0, inverse) / antennas - 1, 0) / antennas)
    totals, shares, own_shares = (
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
    )
    for user in range(count):
        power = inner(channels[user], channels[user]) + 1e-30
        totals[user] = 1 / (inner(channels[user], combiners[user]) + 1e-30)
        shares[user] = totals[user] - min(floor, state.noise_power + loading) / power
        own_shares[user] = totals[user] - floor * (1 + 3 * spread) / power
        mix(combiners[user], totals[user], combiners[user], 0, combiners[user])
    return _Directions(combiners, totals, shares, own_shares)


@linked
def _with_words(noise: RealRows, codewords: Bits) -> RealRows:
    """In place."""
    level = np.float32(0.5**0.5)
    for user in range(len(noise)):
        for bit in range(noise.shape[1]):
            noise[user, bit] += -level if codewords[user, bit] else level
    return noise


@linked
def _leads(state: JointState, code: Code, llrs: RealRows, pilots_known: bool) -> tuple[Reals, Reals]:
    """Each word's margin in its LLRs, and its lead over the word that is decoded with no list."""
    users, counted = state.accepted, state.decodes
    rivals = decode_words(state, code, llrs, users.rows, np.arange(len(llrs)), 1, pilots_known).codewords
    margins, leads = np.empty(len(llrs), np.float32), np.empty(len(llrs), np.float32)
    for user in range(len(llrs)):
        own, rival, differences = users.codewords[user], rivals[user], np.uint8(0)
        for bit in range(len(own)):
            differences |= own[bit] ^ rival[bit]
        margins[user] = margin_of(llrs[user], own, code.free_bits)
        leads[user] = (
            margins[user] - margin_of(llrs[user], rival, code.free_bits) if differences else UNREACHABLE
        )
    state.decodes = counted  # a result must not change the state
    return margins, leads


def _leads_with_gap(model: SignalModel, state: JointState, code: Code, noise: Reals) -> tuple[Reals, Reals]:
    """What a gap has left may fit many words equally well, even with no noise."""
    waveform, users = model.waveform, state.accepted
    own = model.demodulate(model.data_signals(users), users.groups, users.offsets)
    own[np.abs(own) < 0.1] = 0
    known = pilot_bits(waveform, users.rows) if waveform.encode_pilot_bits else None
    rivals = polar.decode(waveform.code, own, SHORT_LIST, known).codewords
    margins, leads = _leads(state, code, own + noise, True)
    leads[(rivals != users.codewords).any(axis=1)] = -UNREACHABLE
    return margins, leads


@linked
def _are_residue(channels: Complexes) -> Flags:
    residue, powers = np.zeros(len(channels), np.bool_), np.empty(len(channels), np.float32)
    for user in range(len(channels)):
        powers[user] = inner(channels[user], channels[user])
    for user, power in enumerate(powers):
        for other in range(len(channels)):
            if powers[other] > DEEPEST_CANCELLATION * power:
                residue[user] |= _overlap(channels, user, other) > DEEPEST_CANCELLATION * power * power
    return residue


@linked
def _are_pieces(model: SignalModel, users: Accepted) -> Flags:
    """Many false words can explain one shifted signal between them. Unlike whitened messages, some are alike.

    No word from the direction of two such words can be trusted.
    """
    count, channels = len(users), users.channels
    pieces, gram = np.zeros(count, np.bool_), symbol_gram(users.codewords, ones(count), False)
    for user in range(count if model.whitened else 0):
        for other in range(user):
            likeness = (gram[user, other].real ** 2 + gram[user, other].imag ** 2) / gram[user, user].real
            if likeness > ALIKE_WORDS and _are_parallel(channels, user, other):
                for third in range(count):
                    pieces[third] |= _are_parallel(channels, user, third)
    return pieces


@inlined
def _are_parallel(channels: Complexes, user: int, other: int) -> bool:
    powers = inner(channels[user], channels[user]), inner(channels[other], channels[other])
    return bool(_overlap(channels, user, other) > PARALLEL * float(powers[0]) * powers[1])


@inlined
def _overlap(channels: Complexes, user: int, other: int) -> float:
    """|hᴴ·g|², whose fourth power of the gain needs double precision."""
    first, second = channels[user], channels[other]
    return float(np.float64(inner(first, second)) ** 2 + np.float64(crossed_inner(first, second)) ** 2)

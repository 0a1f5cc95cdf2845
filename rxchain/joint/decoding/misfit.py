"""The last test of a slot's words: is each one the whole of the signal that comes from its direction?

A shifted or rotated codeword is close to other codewords, and a list finds one that passes the CRC. At a high
SNR that word beats chance by any margin. But it leaves much of the signal unexplained, and other words,
which fail the CRC, fit as well.
"""

from typing import NamedTuple

import numpy as np

from rxchain import polar
from rxchain.joint.constants import (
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
    SHORT_LIST,
    UNCERTAINTY,
)
from rxchain.joint.decoding.verification import margins_of
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import fit, terms_of
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import hermitian_inverse, row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Flags, Reals
from txsim.encoder import pilot_bits


class _Directions(NamedTuple):
    """What a residual with the covariance C holds in the directions of K channels, over their own power."""

    combiners: Complexes  # (K, M), with unit gain
    totals: Reals  # 1/(hᴴ·C⁻¹·h)
    shares: Reals  # that, less the noise
    own_shares: Reals  # that, less the most that C puts in any direction by chance


def misfits(model: SignalModel, state: JointState) -> Flags:
    """The accepted users whose words are to be refused."""
    users, has_paths = state.accepted, state.samples is not None
    is_hard = len(state.candidates) > len(users) or (
        state.antennas <= FEW_ANTENNAS and len(users) < FEW and not state.easy
    )
    if not (len(users) and (state.misfit or has_paths or model.has_offsets or is_hard)):
        return np.zeros(len(users), bool)
    signals, channels, data = model.data_signals(users), users.channels, state.received[model.data_part]
    cleaned = residual = data - product(signals, channels, transpose="left")
    if state.samples is not None:
        # Further paths can absorb what a false word leaves, so the words are judged without them.
        data = model.to_parts(state.samples)[model.data_part]
        channels = fit(users.powers, terms_of(signals, data, state.noise_power)).channels
        residual = data - product(signals, channels, transpose="left")
    left = _directions(model, state, residual, channels)
    unexplained = left.shares > MOST_UNEXPLAINED + UNCERTAINTY * left.totals
    if has_paths and state.antennas >= FEW_ANTENNAS and unexplained.any():
        # The other users' paths are no fault of a word's, and many antennas can tell them apart.
        cleaned_shares = _directions(model, state, cleaned, users.channels).shares
        unexplained &= (left.own_shares > MOST_UNEXPLAINED) | (cleaned_shares > DOUBTFUL_SHARE)

    margins, leads = _leads(model, state, model.llrs(left.combiners, residual, users.groups, users.offsets))
    doubtful = (
        (left.shares > DOUBTFUL_SHARE) | (left.totals < 1 / DOUBTFUL_SINR) | (margins < DOUBTFUL_MARGIN)
    )
    damaged = has_paths or model.row_weights is not None
    # In an overloaded slot, undecoded users lie in every direction. A word with no rival is then excused.
    overloaded = not damaged and len(users) + len(state.candidates) >= OVERLOAD
    excused = overloaded & (leads > DISTANT_RIVAL) & (left.own_shares < MOST_UNEXPLAINED)
    refused = (unexplained & ~excused) | (leads < np.where(doubtful, CLOSE_RIVAL, BETTER_RIVAL))
    # Fitting a channel to a word adds about a nat for each antenna to its margin.
    refused |= margins < (LEAST_MARGIN_IF_DAMAGED + state.antennas if damaged else LEAST_MARGIN)
    if len(state.candidates) > FAILED_SLOT * len(users):  # so many attempts give a few words by luck
        refused |= users.margins < LEAST_MARGIN_IF_FAILED
    if model.has_offsets and not state.last_checked:
        # Each hypothesis is another chance for a false word, and a quick slot has had no last check.
        refused |= (users.margins < DOUBTFUL_MARGIN) & (margins < LEAST_MARGIN_IF_UNCHECKED + state.antennas)
    refused |= _are_residue(users.channels)
    if (count := np.count_nonzero(refused)) >= BROKEN_SHARE * len(users):
        # The slot does not fit the model, so only words that leave no doubt are kept.
        faint = (left.totals > 1 / DOUBTFUL_SINR) & (count > 1)
        refused |= ((left.shares > DOUBTFUL_SHARE) | faint) & ~excused
    return refused


def _directions(
    model: SignalModel, state: JointState, residual: Complexes, channels: Complexes
) -> _Directions:
    symbols, antennas = model.symbol_spaced(residual), state.antennas
    dimensions = len(symbols) * (1 - state.leverage)
    covariance = product(symbols, symbols, transpose="left", conjugate="left", scale=1 / dimensions)
    loading = state.least_noise_power + state.noise_power * antennas / dimensions  # for slots that are short
    inverse = hermitian_inverse(covariance, loading)
    combiners, powers = product(channels, inverse), row_powers(channels) * antennas + 1e-30
    totals = 1 / (np.vecdot(channels, combiners).real + 1e-30)
    floor = antennas / float(inverse.trace().real)  # in a direction that is nobody's
    spread = (max(float(np.vdot(inverse, inverse).real) * floor**2 / antennas - 1, 0) / antennas) ** 0.5
    shares = totals - min(floor, state.noise_power + loading) / powers
    return _Directions(
        combiners * totals[:, None], totals, shares, totals - floor * (1 + 3 * spread) / powers
    )


def _leads(model: SignalModel, state: JointState, noise: Reals) -> tuple[Reals, Reals]:
    """Each word's margin in this noise (K, N), and its lead over the word that is decoded with no list."""
    waveform, users, known = model.waveform, state.accepted, None
    own = np.where(users.codewords, np.float32(-(0.5**0.5)), np.float32(0.5**0.5))
    ambiguous = np.zeros(len(users), bool)
    if model.row_weights is not None:
        # What a gap has left may fit many words equally well, even with no noise.
        own = model.demodulate(model.data_signals(users), users.groups, users.offsets)
        own[np.abs(own) < 0.1] = 0
        known = pilot_bits(waveform, users.rows) if waveform.encode_pilot_bits else None
        ambiguous = (polar.decode(waveform.code, own, SHORT_LIST, known).codewords != users.codewords).any(
            axis=1
        )
    llrs, free_bits = own + noise, waveform.payload_bits - waveform.pilot_bits
    rivals = polar.decode(waveform.code, llrs, 1, known).codewords
    margins = margins_of(llrs, users.codewords, free_bits)
    leads = np.where(
        (rivals == users.codewords).all(axis=1), np.inf, margins - margins_of(llrs, rivals, free_bits)
    )
    return margins, np.where(ambiguous, -np.inf, leads)


def _are_residue(channels: Complexes) -> Flags:
    powers = row_powers(channels) * channels.shape[1]
    if powers.max() < DEEPEST_CANCELLATION * powers.min():
        return np.zeros(len(channels), bool)
    overlaps = np.abs(product(channels, channels, transpose="right", conjugate="left")).max(axis=1)
    return overlaps > DEEPEST_CANCELLATION**0.5 * powers

"""Other pilots, offsets and paths that a candidate may have. Decoding is cheap, so all are tried."""

import numpy as np

from rxchain.joint.constants import (
    CARRIER_REACH,
    CARRIER_SPACING,
    COLOURED,
    FEW,
    MANY,
    MOST_CARRIERS,
    PILOT_NOISE,
    SPLIT_STEPS,
    UNSEEN_SHARE,
)
from rxchain.joint.covariance import effective_dimensions, sample_covariance
from rxchain.joint.decoding import schedule
from rxchain.joint.model import CARRIER, TIMING, SignalModel
from rxchain.joint.offsets import paths
from rxchain.joint.offsets.places import other_places, own_places
from rxchain.joint.state import Candidates, Hypotheses, JointState
from rxchain.linalg.algebra import hermitian_inverse, row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals


def propose(
    model: SignalModel, state: JointState, combiners: Complexes, unknown: Complexes, levels: Reals
) -> Hypotheses:
    """The hypotheses, with LLRs. Each candidate's tentative decision is put back at its level."""
    users = state.candidates
    owners = np.flatnonzero(state.capacity_ratios > schedule.least_capacity_ratio(state))
    places = own_places(users, owners)
    few, stalled = len(owners) <= MANY and state.effort >= 0.5, schedule.due_for_other_places(state)
    if len(stalled) and not (few and state.stalls):
        places += other_places(model, state, combiners, stalled)[0][: -len(stalled)]
    hypotheses, _ = _at_other_carriers(model, state, places, CARRIER_REACH)
    streams = product(combiners, unknown, transpose="right", conjugate="left", rough=True)
    if np.count_nonzero(levels):
        streams += _decisions(model, users, levels)
    moved = hypotheses[(hypotheses.offsets != users.offsets[hypotheses.owners]).any(axis=1)]
    moved.llrs = _llrs(model, users, moved, streams[moved.owners])
    if not (state.stalls and few and len(owners)):
        return moved
    if state.stalls in SPLIT_STEPS or len(stalled):
        moved += _afresh(model, state, combiners, unknown, owners)
    for owner, delay, channel in paths.second_paths(model, state, owners):
        at_first_path = hypotheses.offsets[:, TIMING] == users.offsets[owner, TIMING]
        both, second = (hypotheses[(hypotheses.owners == owner) & at_first_path] for _ in range(2))
        second.offsets[:, TIMING] += delay
        stream = unknown @ (channel.conj() / state.data_noise)
        both.llrs = _llrs(model, users, both, streams[owner]) + _llrs(model, users, second, stream)
        moved += both
    return moved


def _afresh(
    model: SignalModel, state: JointState, combiners: Complexes, unknown: Complexes, owners: Indices
) -> Hypotheses:
    """Each owner's own place and its other ones, with the channel that the pilots alone give there.

    A wrong tentative decision spoils a channel's estimate, and holds its user at the wrong offsets.
    """
    users = state.candidates
    places, vectors = other_places(model, state, combiners, owners)
    vectors = _within_the_array(state, vectors)
    streams = product(vectors, unknown, transpose="right", conjugate="left", rough=True)
    decided = users[places.owners]
    streams += np.vecdot(vectors, decided.channels)[:, None] * _decisions(model, decided, decided.weights)
    streams *= places.turns[:, None]  # these channels have the right phase already
    hypotheses, place = _at_other_carriers(model, state, places, 2 * CARRIER_REACH)
    hypotheses.llrs = _llrs(model, users, hypotheses, streams[place])
    return hypotheses


def _within_the_array(state: JointState, vectors: Complexes) -> Complexes:
    """Estimates (K, M) with less noise, if the accepted channels show that the antennas are correlated."""
    channels, antennas = state.accepted.channels, state.antennas
    if len(channels) < 2 * FEW:
        return vectors
    directions = channels / np.sqrt(row_powers(channels) + 1e-30)[:, None]
    if effective_dimensions(directions) > COLOURED * antennas:
        return vectors
    prior = sample_covariance(directions, len(directions)) + UNSEEN_SHARE * np.eye(
        antennas, dtype=np.complex64
    )
    return product(vectors, product(prior, hermitian_inverse(prior, PILOT_NOISE)))


def _decisions(model: SignalModel, users: Candidates, levels: Reals) -> Complexes:
    """The signals of the tentative decisions alone, in the data part."""
    signals = model.data_signals(users, levels)
    return signals - model.data_signals(users, 0 * levels) if model.interleaved else signals


def _llrs(model: SignalModel, users: Candidates, hypotheses: Hypotheses, streams: Complexes) -> Reals:
    streams = streams * hypotheses.turns.conj()[:, None]
    return model.demodulate(streams, users.groups[hypotheses.owners], hypotheses.offsets)


def _at_other_carriers(
    model: SignalModel, state: JointState, places: Hypotheses, reach: float
) -> tuple[Hypotheses, Indices]:
    """Each place at the carriers that its pilots leave open: they are short beside the time to the data."""
    waveform, users = model.waveform, state.candidates
    span = waveform.slot_length if model.interleaved else waveform.data_start
    lever = np.hypot(0 if model.interleaved else waveform.slot_length / 2, model.data_symbols / 12**0.5)
    noise_power = state.data_noise if model.interleaved else state.noise_power
    energy = waveform.data_start * waveform.pilot_power_ratio
    gains = state.antennas * users.pilot_powers[places.owners] + 1e-30
    spreads = np.sqrt(6 * noise_power / (energy * gains)) / (2 * np.pi * span)
    spreads = np.minimum(spreads, model.window.offsets.carrier + 0.05 / waveform.slot_length)
    spacing = CARRIER_SPACING / (2 * np.pi * lever)
    each_side = np.minimum(np.rint(reach * spreads / spacing), MOST_CARRIERS)
    # Turning half of a codeword by a right angle gives another one, which a decision may have locked on.
    decided = (users.weights[places.owners] > 0) & (places.costs == 0)
    each_side[decided] = np.where(users.margins[places.owners[decided]] > 0, MOST_CARRIERS, 2)
    steps = np.arange(-MOST_CARRIERS, MOST_CARRIERS + 1)
    place, step = np.nonzero(np.abs(steps) <= each_side[:, None])
    hypotheses, shifts = places[place], steps[step] * spacing
    hypotheses.offsets[:, CARRIER] += shifts
    hypotheses.turns *= np.exp(-1j * np.pi * shifts * span)  # the pilots' centre keeps its phase
    hypotheses.costs += np.minimum((shifts / spreads[place]) ** 2 / 2, 2)
    return hypotheses, place

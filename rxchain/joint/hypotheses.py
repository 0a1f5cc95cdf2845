"""Other pilots, offsets and paths that a candidate may have. Decoding is cheap, so all are tried."""

import numpy as np

from rxchain.joint import grid, paths, schedule
from rxchain.joint.constants import (
    CARRIER_REACH,
    CARRIER_SPACING,
    MANY,
    MOST_CARRIERS,
    OTHER_PLACES,
    PLACE_COST,
)
from rxchain.joint.model import CARRIER, TIMING, SignalModel
from rxchain.joint.peaks import largest_rows
from rxchain.joint.state import Candidates, Hypotheses, JointState
from rxchain.linalg.algebra import row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals


def propose(
    model: SignalModel, state: JointState, combiners: Complexes, unknown: Complexes, levels: Reals
) -> Hypotheses:
    """The hypotheses, with LLRs. Each candidate's tentative decision is put back at its level."""
    users = state.candidates
    owners = np.flatnonzero(state.capacity_ratios > schedule.least_capacity_ratio(state))
    turns, costs = np.ones(len(owners), np.complex64), np.zeros(len(owners), np.float32)
    places = Hypotheses(
        owners=owners,
        rows=users.rows[owners],
        offsets=users.offsets[owners],
        turns=turns,
        costs=costs,
        llrs=costs,
    )
    if len(stalled := schedule.due_for_other_places(state)):
        places += _other_places(model, state, combiners, stalled)
    hypotheses = _at_other_carriers(model, state, places)
    streams = product(combiners, unknown, transpose="right", conjugate="left", rough=True)
    if np.count_nonzero(levels):
        streams += model.data_signals(users, levels) - (
            model.data_signals(users, 0 * levels) if model.interleaved else 0
        )
    moved = hypotheses[(hypotheses.offsets != users.offsets[hypotheses.owners]).any(axis=1)]
    moved.llrs = _llrs(model, users, moved, streams[moved.owners])
    if not (state.stalls and state.effort >= 0.5 and 0 < len(owners) <= MANY):
        return moved
    for owner, delay, channel in paths.second_paths(model, state, owners):
        at_first_path = hypotheses.offsets[:, TIMING] == users.offsets[owner, TIMING]
        both, second = (hypotheses[(hypotheses.owners == owner) & at_first_path] for _ in range(2))
        second.offsets[:, TIMING] += delay
        stream = unknown @ (channel.conj() / state.data_noise)
        both.llrs = _llrs(model, users, both, streams[owner]) + _llrs(model, users, second, stream)
        moved += both
    return moved


def _llrs(model: SignalModel, users: Candidates, hypotheses: Hypotheses, streams: Complexes) -> Reals:
    streams = streams * hypotheses.turns.conj()[:, None]
    return model.demodulate(streams, users.groups[hypotheses.owners], hypotheses.offsets)


def _at_other_carriers(model: SignalModel, state: JointState, places: Hypotheses) -> Hypotheses:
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
    each_side = np.minimum(np.rint(CARRIER_REACH * spreads / spacing), MOST_CARRIERS)
    # Turning half of a codeword by a right angle gives another one, which a decision may have locked on.
    decided = (users.weights[places.owners] > 0) & (places.costs == 0)
    each_side[decided] = np.where(users.margins[places.owners[decided]] > 0, MOST_CARRIERS, 2)
    steps = np.arange(-MOST_CARRIERS, MOST_CARRIERS + 1)
    place, step = np.nonzero(np.abs(steps) <= each_side[:, None])
    hypotheses, shifts = places[place], steps[step] * spacing
    hypotheses.offsets[:, CARRIER] += shifts
    hypotheses.turns *= np.exp(-1j * np.pi * shifts * span)  # the pilots' centre keeps its phase
    hypotheses.costs += np.minimum((shifts / spreads[place]) ** 2 / 2, 2)
    return hypotheses


def _other_places(model: SignalModel, state: JointState, combiners: Complexes, owners: Indices) -> Hypotheses:
    """The best other peaks of the grid, in each owner's own combined stream."""
    waveform, users = model.waveform, state.candidates
    residual, signals = grid.without_candidates(model, state)
    gains = np.vecdot(combiners[owners], users.channels[owners])
    streams = product(residual, combiners[owners], transpose="right", conjugate="right")
    streams += signals[owners].T * gains
    found = [
        _peaks(model, state, owners[own], np.ascontiguousarray(streams[:, own]), group)
        for group in range(waveform.groups)
        if (own := users.groups[owners] == group).any()
    ]
    places = sum(found[1:], found[0])
    # The streams favour each owner's own place, to whose noise the combiner was fitted. All antennas do not.
    moved = users[np.concatenate([places.owners, owners])]
    moved.rows[: len(places)], moved.offsets[: len(places)] = places.rows, places.offsets
    pilots, own = (
        model.signals(moved, 0 * moved.weights, model.pilot_span),
        np.concatenate([places.owners, owners]),
    )
    vectors = (
        product(pilots, residual, conjugate="left")
        + np.vecdot(pilots, signals[own])[:, None] * moved.channels
    )
    noise_power = state.data_noise if model.interleaved else state.noise_power
    energy = waveform.data_start * waveform.pilot_power_ratio
    fits = row_powers(vectors) * state.antennas / (noise_power * (energy + noise_power / moved.powers))
    own_fits = np.zeros(len(users), np.float32)
    own_fits[owners] = fits[len(places) :]
    places.costs = PLACE_COST * (own_fits[places.owners] - fits[: len(places)])
    return places[places.costs < np.maximum(12, 0.2 * own_fits[places.owners])]


def _peaks(
    model: SignalModel, state: JointState, owners: Indices, streams: Complexes, group: int
) -> Hypotheses:
    waveform, users, points = (
        model.waveform,
        state.candidates,
        grid.grid_of(model.waveform, model.window.offsets),
    )
    stages, columns = np.arange(waveform.pilot_stages)[:, None], np.arange(len(owners))
    rows, values = largest_rows(grid.pilots_on_grid(model, streams, group))
    offsets = np.empty((points.points, len(owners), 2), np.float32)
    offsets[:] = np.stack(np.meshgrid(points.carriers, points.timings), axis=2).reshape(-1, 1, 2)
    turns = np.angle((values[:, 1:] * values[:, :-1].conj()).sum(axis=1)).clip(
        -points.most_turn, points.most_turn
    )
    shifts = turns / (2 * np.pi * waveform.pilot_length)
    centres = (stages + 0.5) * waveform.pilot_length
    totals = (values * np.exp(-2j * np.pi * shifts[:, None] * centres)).sum(axis=1)
    totals *= np.exp(
        -2j * np.pi * offsets[..., CARRIER] * offsets[..., TIMING]
        - 2j * np.pi * shifts * offsets[..., TIMING]
    )
    offsets[..., CARRIER] += shifts
    strengths, rows = np.abs(totals), rows.transpose(0, 2, 1)

    # A peak is as wide as a symbol, and the owner's own is tried already.
    def clear(place_rows: Indices, place_offsets: Reals) -> None:
        near = np.abs(offsets - place_offsets) < (1 / waveform.slot_length, 0.45)
        strengths[(rows == place_rows).all(axis=2) & near.all(axis=2)] = 0

    highest = strengths.max(axis=0)
    clear(users.rows[owners], users.offsets[owners])
    best = np.empty((OTHER_PLACES, len(owners)), np.int64)
    worthwhile = np.empty(best.shape, bool)
    for rank in range(OTHER_PLACES):
        best[rank] = strengths.argmax(axis=0)
        worthwhile[rank] = strengths[best[rank], columns] > 0.55 * highest
        clear(rows[best[rank], columns], offsets[best[rank], columns])
    places, column = best[worthwhile], np.nonzero(worthwhile)[1]
    costs = np.full(len(places), 2.0, np.float32)
    return Hypotheses(
        owners=owners[column],
        rows=rows[places, column],
        offsets=offsets[places, column],
        turns=np.exp(1j * np.angle(totals[places, column])).astype(np.complex64),
        costs=costs,
        llrs=costs,
    )

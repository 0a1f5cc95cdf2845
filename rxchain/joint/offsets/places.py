"""The other points of the grid at which a candidate may truly lie. A shifted pilot resembles other pilots."""

import numpy as np

from rxchain.joint.constants import (
    OTHER_PLACES,
    PLACE_COST,
)
from rxchain.joint.detection import grid
from rxchain.joint.detection.peaks import largest_rows
from rxchain.joint.model import CARRIER, TIMING, SignalModel
from rxchain.joint.state import Candidates, Hypotheses, JointState
from rxchain.linalg.algebra import row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals


def other_places(
    model: SignalModel, state: JointState, combiners: Complexes, owners: Indices
) -> tuple[Hypotheses, Complexes]:
    """The best other peaks in each owner's combined stream, then the owners' own; and their channels."""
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
    places = sum(found[1:], found[0]) + own_places(users, owners)
    # The streams favour each owner's own place, to whose noise the combiner was fitted. All antennas do not.
    moved = users[places.owners]
    moved.rows, moved.offsets = places.rows, places.offsets
    pilots = model.signals(moved, 0 * moved.weights, model.pilot_span)
    overlaps = np.vecdot(pilots, signals[places.owners])[:, None]
    vectors = product(pilots, residual, conjugate="left") + overlaps * moved.channels
    noise_power = state.data_noise if model.interleaved else state.noise_power
    energy = waveform.data_start * waveform.pilot_power_ratio
    fits = row_powers(vectors) * state.antennas / (noise_power * (energy + noise_power / moved.powers))
    own_fits = np.zeros(len(users), np.float32)
    own_fits[owners] = fits[-len(owners) :]
    places.costs = PLACE_COST * (own_fits[places.owners] - fits)
    likely = places.costs < np.maximum(12, 0.2 * own_fits[places.owners])
    return places[likely], vectors[likely]


def own_places(users: Candidates, owners: Indices) -> Hypotheses:
    turns, costs = np.ones(len(owners), np.complex64), np.zeros(len(owners), np.float32)
    rows, offsets = users.rows[owners], users.offsets[owners]
    return Hypotheses(owners=owners, rows=rows, offsets=offsets, turns=turns, costs=costs, llrs=costs)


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

"""The kernels of the search over offsets."""

from typing import NamedTuple

import numpy as np

from rxchain.linalg.hadamard import finish_transform, transform
from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, times
from rxchain.linalg.vectors import crossed_inner, inner, mix, turn_row
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel


class Pilots(NamedTuple):
    """What it takes to despread a group's pilots at each point of a grid. The carriers count fastest.

    Neighbouring carriers hardly differ within a short run of symbols. So a band of them shares the transform
    of each run, and each carrier only turns those and finishes it.
    """

    outputs: Complexes  # (count, columns): the matched filter's, at each step of timing
    places: Indices  # (J, n_p): of the pilots' symbols among those, at the earliest timing
    timings: int
    ramps: Complexes  # (bands, J, n_p): what takes a band's centre and the scrambling off each symbol
    turns: Complexes  # (carriers, J, runs): what takes the rest of a carrier off each run


@kernel
def _begin_band(pilots: Pilots, point: int, begun: Complexes) -> Complexes:
    """The transforms (J·n_p, columns) of the runs at a point: new ones, if it begins a band."""
    outputs, places, _, ramps, turns = pilots
    first, carrier, width = point // len(turns), point % len(turns), -(-len(turns) // len(ramps))
    if carrier % width:
        return begun
    _gather(outputs[first:], places, ramps[carrier // width], begun)
    return transform(begun, places.shape[1] // turns.shape[2], len(begun))


@inlined
def _gather(outputs: Complexes, places: Indices, ramps: Complexes, out: Complexes) -> None:
    stages, length = places.shape
    for stage in range(stages):
        for symbol in range(length):
            turn_row(out[stage * length + symbol], ramps[stage, symbol], outputs[places[stage, symbol]])


@inlined
def _despread(pilots: Pilots, point: int, stage: int, begun: Complexes, out: Complexes) -> None:
    turns = pilots.turns[point % len(pilots.turns), stage]
    finish_transform(begun[stage * len(out) : (stage + 1) * len(out)], turns, out)


@kernel
def pair_rows(
    pilots: Pilots, count: int, least_snr: float, most_turn: float
) -> tuple[Indices, Indices, Reals, Reals, Complexes]:
    """In pilots at unit noise, the sets of rows that share a channel of enough SNR.

    Each of the first stage's `count` strongest rows is joined to the likeliest among those of each later
    stage. Gives the sets' rows, points, turns of phase from one stage to the next, SNRs and sums.
    """
    (stages, length), antennas = pilots.places.shape, pilots.outputs.shape[1]
    most = pilots.timings * len(pilots.turns) * count
    rows, points = np.empty((most, stages), np.int64), np.empty(most, np.int64)
    turns, snrs = np.zeros(most, np.float32), np.empty(most, np.float32)
    sums, vectors = np.empty((most, antennas), np.complex64), np.empty((count, antennas), np.complex64)
    strongest, energies = np.empty(count + 1, np.int64), np.empty(count + 1, np.float32)
    own, shared, found = np.empty(count, np.float32), np.empty(count, np.float32), 0
    despread = np.empty((length, antennas), np.complex64)
    begun = np.empty((stages * length, antennas), np.complex64)
    for point in range(most // count):
        first, seeds, begun = found, count, _begin_band(pilots, point, begun)
        for stage in range(stages):
            _despread(pilots, point, stage, begun, despread)
            taken = vectors if stage else sums[first:]
            bar = antennas * (1 + 0.5 * least_snr)
            size = _strongest(despread, bar, strongest, energies, taken)
            if not size:
                seeds = 0
                break
            if not stage:
                seeds = size
                for seed in range(seeds):
                    rows[first + seed, 0], own[seed], shared[seed] = strongest[seed], energies[seed], 0
                continue
            inners = times(sums[first : first + seeds], vectors[:size].T, CONJUGATE_LEFT | ROUGH, 1.0)
            for seed in range(seeds):
                # The first two stages give the turn, and the later ones must follow it.
                at, slack = first + seed, most_turn if stage == 1 else 0.0
                choice, merit = _best_partner(inners[seed], stage * turns[at] if stage > 1 else 0.0, slack)
                rows[at, stage] = strongest[choice]
                own[seed], shared[seed] = own[seed] + energies[choice], shared[seed] + merit
                if stage == stages - 1 and _snr(own[seed], shared[seed], stages, antennas) <= least_snr:
                    continue
                if stage == 1:
                    angle = np.arctan2(inners[seed, choice].imag, inners[seed, choice].real)
                    turns[at] = min(max(angle, -slack), slack)
                turn_row(despread[0], np.complex64(np.exp(-1j * stage * turns[at])), vectors[choice])
                mix(sums[at], 1.0, sums[at], 1.0, despread[0])
        for seed in range(seeds):
            snr, at = _snr(own[seed], shared[seed], stages, antennas), first + seed
            if snr > least_snr:
                for stage in range(stages):
                    rows[found, stage] = rows[at, stage]
                mix(sums[found], 1.0, sums[at], 0.0, sums[at])
                points[found], turns[found], snrs[found], found = point, turns[at], snr, found + 1
    return rows[:found], points[:found], turns[:found], snrs[:found], sums[:found]


@inlined
def _snr(energy: float, shared: float, stages: int, antennas: int) -> float:
    """A row may hold other users too, so its excess power counts only as far as the stages share it."""
    excess = energy / (stages * antennas) - 1
    if stages == 1:
        return excess
    common = 2 * shared / (stages * (stages - 1) * antennas)
    return min(common, (common + excess) / 2)


@inlined
def _strongest(despread: Complexes, bar: float, rows: Indices, energies: Reals, out: Complexes) -> int:
    """Sort the rows whose energy is above the bar into `rows`, whose last place is spare; copy them out."""
    size, most = 0, len(rows) - 1
    for row in range(len(despread)):
        energy = inner(despread[row], despread[row])
        if energy > bar:
            at = size
            while at and energies[at - 1] < energy:
                energies[at], rows[at], at = energies[at - 1], rows[at - 1], at - 1
            energies[at], rows[at], size = energy, row, min(size + 1, most)
            bar = energies[most - 1] if size == most else bar
    for index in range(size):
        mix(out[index], 1.0, despread[rows[index]], 0.0, despread[rows[index]])
    return size


@inlined
def _best_partner(inners: Complexes, angle: float, slack: float) -> tuple[int, float]:
    """The inner product that reaches furthest in any direction within `slack` of the angle, and how far."""
    cosine, sine = np.float32(np.cos(angle) if angle else 1), np.float32(np.sin(angle) if angle else 0)
    near, far, best, choice = np.cos(np.float32(slack)), np.sin(np.float32(slack)), np.float32(-1e30), 0
    for other in range(len(inners)):
        x, y = inners[other].real, inners[other].imag
        if best > 0 and x * x + y * y <= best * best:
            continue
        along, across = x * cosine + y * sine, abs(y * cosine - x * sine)
        merit = np.sqrt(x * x + y * y) if across * near < along * far else along * near + across * far
        if merit > best:
            best, choice = merit, other
    return choice, float(best)


@kernel
def best_in_each_direction(vectors: Complexes, likeness: float) -> Flags:
    """The vectors (P, M) whose squared cosine with each earlier one that is kept is under `likeness`."""
    kept = np.ones(len(vectors), np.bool_)
    energies = np.empty(len(vectors), np.float32)
    for index in range(len(vectors)):
        energies[index] = inner(vectors[index], vectors[index])
    for index in range(len(vectors)):
        if not kept[index]:
            continue
        for other in range(index + 1, len(vectors)):
            if kept[other]:
                x, y = inner(vectors[index], vectors[other]), crossed_inner(vectors[index], vectors[other])
                kept[other] = x * x + y * y < likeness * energies[index] * energies[other]
    return kept


@kernel
def largest_rows(pilots: Pilots) -> tuple[Indices, Complexes]:
    """Each column's largest despread row, and its value: (points, J, columns)."""
    (stages, length), columns = pilots.places.shape, pilots.outputs.shape[1]
    shape = pilots.timings * len(pilots.turns), stages, columns
    rows, values = np.zeros(shape, np.int64), np.zeros(shape, np.complex64)
    despread, begun = (
        np.empty((length, columns), np.complex64),
        np.empty((stages * length, columns), np.complex64),
    )
    for point in range(len(rows)):
        begun = _begin_band(pilots, point, begun)
        for stage in range(stages):
            _despread(pilots, point, stage, begun, despread)
            for column in range(columns):
                best, choice = np.float32(-1), 0
                for row in range(length):
                    value = despread[row, column]
                    energy = value.real * value.real + value.imag * value.imag
                    if energy > best:
                        best, choice = energy, row
                rows[point, stage, column], values[point, stage, column] = choice, despread[choice, column]
    return rows, values

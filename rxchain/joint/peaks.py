"""The kernels of the search over offsets. Despread pilots have the shape (J, n_p, carriers, columns)."""

import numpy as np

from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, times
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel


@kernel
def at_each_carrier(outputs: Complexes, places: Indices, ramps: Complexes) -> Complexes:
    """The rows of outputs (count, columns) at some places (n,), each times its ramps (n, carriers)."""
    columns = outputs.shape[1]
    turned = np.empty((len(places), ramps.shape[1], columns), np.complex64)
    quarter = np.empty(columns, np.complex64)
    for symbol in range(len(places)):
        row = outputs[places[symbol]]
        for column in range(columns):
            quarter[column] = complex(-row[column].imag, row[column].real)
        for carrier in range(ramps.shape[1]):
            mix(
                turned[symbol, carrier],
                ramps[symbol, carrier].real,
                row,
                ramps[symbol, carrier].imag,
                quarter,
            )
    return turned.reshape(len(places), -1)


@kernel
def pair_rows(
    pilots: Complexes, count: int, least_snr: float, most_turn: float
) -> tuple[Indices, Indices, Reals, Reals, Complexes]:
    """In pilots at unit noise, the sets of rows that share a channel of enough SNR.

    Each of the first stage's `count` strongest rows is joined to the likeliest among those of each later
    stage. Gives the sets' rows, carriers, turns of phase from one stage to the next, SNRs and sums.
    """
    stages, _, carriers, antennas = pilots.shape
    rows, places = np.empty((carriers * count, stages), np.int64), np.empty(carriers * count, np.int64)
    turns, snrs = np.zeros(len(rows), np.float32), np.empty(len(rows), np.float32)
    sums, vectors = np.empty((len(rows), antennas), np.complex64), np.empty((count, antennas), np.complex64)
    strongest, energies = np.empty(count + 1, np.int64), np.empty(count + 1, np.float32)
    own, shared, found = np.empty(count, np.float32), np.empty(count, np.float32), 0
    for carrier in range(carriers):
        first = seeds = 0
        for stage in range(stages):
            size = _strongest(pilots, stage, carrier, antennas * (1 + 0.5 * least_snr), strongest, energies)
            for index in range(size):
                source = pilots[stage, strongest[index], carrier]
                mix(vectors[index] if stage else sums[found + index], 1.0, source, 0.0, source)
            if not stage:
                first, seeds = found, size
                for seed in range(seeds):
                    rows[first + seed, 0], own[seed], shared[seed] = strongest[seed], energies[seed], 0
                continue
            if not size or not seeds:
                seeds = 0
                break
            inners = times(sums[first : first + seeds], vectors[:size].T, CONJUGATE_LEFT | ROUGH, 1.0)
            for seed in range(seeds):
                # The first two stages give the turn, and the later ones must follow it.
                at, slack = first + seed, most_turn if stage == 1 else 0.0
                choice, merit = _best_partner(inners[seed], stage * turns[at] if stage > 1 else 0.0, slack)
                if stage == 1:
                    angle = np.arctan2(inners[seed, choice].imag, inners[seed, choice].real)
                    turns[at] = min(max(angle, -slack), slack)
                back = np.complex64(np.exp(-1j * stage * turns[at]))
                for antenna in range(antennas):
                    sums[at, antenna] += back * vectors[choice, antenna]
                rows[at, stage] = strongest[choice]
                own[seed], shared[seed] = own[seed] + energies[choice], shared[seed] + merit
        for seed in range(seeds):
            # A row may hold other users too, so its excess power counts only as far as the stages share it.
            snr, at = own[seed] / (stages * antennas) - 1, first + seed
            if stages > 1:
                common = 2 * shared[seed] / (stages * (stages - 1) * antennas)
                snr = min(common, (common + snr) / 2)
            if snr > least_snr:
                for stage in range(stages):
                    rows[found, stage] = rows[at, stage]
                mix(sums[found], 1.0, sums[at], 0.0, sums[at])
                places[found], turns[found], snrs[found], found = carrier, turns[at], snr, found + 1
    return rows[:found], places[:found], turns[:found], snrs[:found], sums[:found]


@inlined
def _strongest(
    pilots: Complexes, stage: int, carrier: int, bar: float, rows: Indices, energies: Reals
) -> int:
    """Sort the rows with more energy than the bar into `rows`, whose last place is spare. Gives how many."""
    size, most = 0, len(rows) - 1
    for row in range(pilots.shape[1]):
        energy = inner(pilots[stage, row, carrier], pilots[stage, row, carrier])
        if energy > bar:
            at = size
            while at and energies[at - 1] < energy:
                energies[at], rows[at], at = energies[at - 1], rows[at - 1], at - 1
            energies[at], rows[at], size = energy, row, min(size + 1, most)
            bar = energies[most - 1] if size == most else bar
    return size


@inlined
def _best_partner(inners: Complexes, angle: float, slack: float) -> tuple[int, float]:
    """The inner product that reaches furthest in any direction within `slack` of the angle, and how far."""
    cosine, sine, near, far = np.cos(angle), np.sin(angle), np.cos(slack), np.sin(slack)
    best, choice = -1e30, 0
    for other in range(len(inners)):
        x, y = inners[other].real, inners[other].imag
        along, across = x * cosine + y * sine, abs(y * cosine - x * sine)
        merit = np.sqrt(x * x + y * y) if across * near < along * far else along * near + across * far
        if merit > best:
            best, choice = merit, other
    return choice, best


@kernel
def best_in_each_direction(vectors: Complexes, likeness: float) -> Flags:
    """The vectors (P, M) whose squared cosine with each earlier one that is kept is under `likeness`."""
    kept, quarter = np.ones(len(vectors), np.bool_), np.empty(vectors.shape[1], np.complex64)
    energies = np.empty(len(vectors), np.float32)
    for index in range(len(vectors)):
        energies[index] = inner(vectors[index], vectors[index])
    for index in range(len(vectors)):
        if not kept[index]:
            continue
        for antenna in range(len(quarter)):
            quarter[antenna] = complex(-vectors[index, antenna].imag, vectors[index, antenna].real)
        for other in range(index + 1, len(vectors)):
            if kept[other]:
                x, y = inner(vectors[index], vectors[other]), inner(quarter, vectors[other])
                kept[other] = x * x + y * y < likeness * energies[index] * energies[other]
    return kept


@kernel
def largest_rows(pilots: Complexes) -> tuple[Indices, Complexes]:
    """The largest of the rows of pilots (J, n_p, carriers, K), and its value: (carriers, J, K)."""
    stages, length, carriers, count = pilots.shape
    rows, values = (
        np.zeros((carriers, stages, count), np.int64),
        np.zeros((carriers, stages, count), np.complex64),
    )
    for stage in range(stages):
        for carrier in range(carriers):
            for user in range(count):
                best = np.float32(0)
                for row in range(length):
                    value = pilots[stage, row, carrier, user]
                    energy = value.real * value.real + value.imag * value.imag
                    if energy > best:
                        best, rows[carrier, stage, user], values[carrier, stage, user] = energy, row, value
    return rows, values

"""The likelihood that despread rows of different stages hold the same user, and the search for such rows.

All here is real: a row is its 2·M real and imaginary parts, scaled so that noise has the energy 1.
"""

from typing import NamedTuple

import numpy as np

from rxchain.linalg.products import CONJUGATE_RIGHT, ROUGH, times
from rxchain.linalg.vectors import mix
from txsim._support.arrays import IndexRows, Indices, RealRows, Reals
from txsim._support.compiled import inlined, kernel, linked

_ACTIVE = 1.2  # standard deviations above noise, for a row to be anyone's partner
_SEED = 2.0  # nats of activity, for a row to look for partners
_ROOT_OF_HALF = int(np.float32(0.5**0.5).view(np.int32))
_RELAXED_ACTIVE, _RELAXED_SEED = -0.3, 0.75  # the same, at the most threshold relaxation


class Proposals(NamedTuple):
    """Sets of rows, one from each stage, as `score` rates them."""

    rows: IndexRows  # (proposals, J)
    scores: Reals
    likenesses: Reals
    powers: Reals


@inlined
def score(dimensions: float, gram: Reals, noises: Reals, pilot_length: int) -> tuple[float, float, float]:
    """How well one shared channel explains J rows with inner products `gram`: (score, likeness, power).

    Each row may hold other users too. The likeness is the log-likelihood gained over rows that share
    nothing, and the score adds the evidence that the rows hold anything at all.
    """
    stages = len(noises)
    shared = excess = 0.0
    for stage in range(stages):
        excess += (gram[stage, stage] - noises[stage]) / stages
        for other in range(stage):
            shared += 2 * gram[stage, other] / (stages * (stages - 1))
    power = min(shared, 0.5 * (shared + excess)) if stages > 1 else excess
    if power <= 0:
        return 0.0, 0.0, 0.0
    determinants, energies, activity, precision, along = 1.0, 0.0, 0.0, 0.0, 0.0
    for stage in range(stages):
        energy, noise = gram[stage, stage], noises[stage]
        alone, rest = max(energy, noise), max(energy - power, noise)
        determinants *= alone / rest
        energies += energy / alone - energy / rest
        activity += _activity(dimensions, energy, noise, pilot_length)
        precision += 1 / rest
        for other in range(stages):
            along += gram[stage, other] / (rest * max(gram[other, other] - power, noises[other]))
    gain = 1 + power * precision
    likeness = dimensions * (_log(determinants / gain) + energies + power * along / gain)
    return likeness + activity, max(likeness, 0.0), power


@inlined
def _activity(dimensions: float, energy: float, noise: float, pilot_length: int) -> float:
    """The log-likelihood ratio that a row holds more than noise, up to the point of leaving no doubt."""
    ratio, most = max(energy / noise, 1.0), _log(pilot_length) + 1.5
    return min(dimensions * (ratio - 1 - _log(ratio)), most)


@inlined
def _log(value: float) -> float:
    """ln, to 2·10⁻⁷, with no call and no branch: the exponent, and a series for the rest near 1."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _ROOT_OF_HALF) >> 23
    rest = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    return float(exponent * np.log(2) + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))))


@inlined
def active_ratio(dimensions: float, relaxation: float) -> float:
    """Of a row's energy over what is expected, above which it may hold a user."""
    return float(1 + (_ACTIVE + relaxation * (_RELAXED_ACTIVE - _ACTIVE)) / np.sqrt(dimensions))


@linked
def propose(
    residuals: RealRows, energies: Reals, expected: Reals, stages: int, dimensions: float, relaxation: float
) -> Proposals:
    """For each row (J·n_p, 2M) with more energy than expected, its likeliest partners in the other stages.

    As `relaxation` goes from 0 to 1, weaker rows take part.
    """
    least_activity = _SEED + relaxation * (_RELAXED_SEED - _SEED)
    pilot_length = len(residuals) // stages
    active, starts = _active_rows(energies, expected, stages, active_ratio(dimensions, relaxation))
    count = len(active)
    cosines, activities = _cosines(residuals, energies, active, starts), np.empty(count, np.float32)
    for index in range(count):
        activities[index] = _activity(
            dimensions, energies[active[index]], expected[active[index]], pilot_length
        )
    rows, ratings = np.empty((count, stages), np.int64), np.zeros((3, count), np.float32)
    chosen, pull = np.empty(stages, np.int64), np.empty(count, np.float32)
    gram, noises = np.empty((stages, stages), np.float32), np.empty(stages, np.float32)
    for seed in range(count):
        if activities[seed] < least_activity:
            continue
        _choose_partners(
            seed, active[seed] // pilot_length, cosines, activities, starts, dimensions, chosen, pull
        )
        for stage in range(stages):
            row = rows[seed, stage] = active[chosen[stage]]
            noises[stage] = expected[row]
            for other in range(stages):
                lengths = np.sqrt(energies[row] * energies[active[chosen[other]]])
                gram[stage, other] = lengths * (
                    cosines[chosen[stage], chosen[other]] if other != stage else 1
                )
        ratings[0, seed], ratings[1, seed], ratings[2, seed] = score(dimensions, gram, noises, pilot_length)
    return Proposals(rows, ratings[0], ratings[1], ratings[2])


@kernel
def _active_rows(energies: Reals, expected: Reals, stages: int, ratio: float) -> tuple[Indices, Indices]:
    """The rows, and where each stage's begin among them. There are none if any stage has none."""
    pilot_length = len(energies) // stages
    active, starts, count = np.empty(len(energies), np.int64), np.zeros(stages + 1, np.int64), 0
    for stage in range(stages):
        for row in range(stage * pilot_length, (stage + 1) * pilot_length):
            active[count] = row
            count += energies[row] > ratio * expected[row]
        if count == starts[stage]:
            return active[:0], starts[:1]
        starts[stage + 1] = count
    return active[:count], starts


@kernel
def _cosines(residuals: Reals, energies: Reals, active: Indices, starts: Indices) -> Reals:
    """Between active rows of different stages; the rest is left unset."""
    directions = np.empty((len(active), residuals.shape[1] // 2), np.complex64)
    for index in range(len(active)):
        row = active[index]
        mix(directions[index], 1 / np.sqrt(energies[row]), residuals[row], 0, residuals[row])
    cosines = np.empty((len(active), len(active)), np.float32)
    for stage in range(1, len(starts) - 1):
        first, last = starts[stage], starts[stage + 1]
        block = times(directions[first:last], directions[:first].T, CONJUGATE_RIGHT | ROUGH, 1.0)
        for index in range(last - first):
            for other in range(first):
                cosines[first + index, other] = block[index, other].real
        for other in range(first):
            mirrored = cosines[other, first:]
            for index in range(last - first):
                mirrored[index] = block[index, other].real
    return cosines


@inlined
def _choose_partners(
    seed: int,
    own_stage: int,
    cosines: Reals,
    activities: Reals,
    starts: Indices,
    dimensions: float,
    chosen: Indices,
    pull: Reals,
) -> None:
    """Fill `chosen` stage by stage, by an approximation of `score` that needs no logarithm."""
    stages = len(chosen)
    chosen[own_stage] = seed
    for step in range(1, stages):
        stage = (own_stage + step) % stages
        first, last = starts[stage], starts[stage + 1]
        for earlier in range(step):
            likeness = cosines[chosen[(own_stage + earlier) % stages], first:last]
            mix(pull[first:last], 1, likeness, min(earlier, 1), pull[first:last] if earlier else likeness)
        chosen[stage] = first + _best(pull[first:last], activities[first:last], np.float32(dimensions / step))


@inlined
def _best(pull: Reals, activities: Reals, weight: np.float32) -> int:
    """The place of the greatest merit. With the place in its low bits, one vector maximum finds it."""
    best, places = np.int32(0), np.int32(1)
    while places < len(pull):
        places = np.int32(2 * places)
    for index in range(len(pull)):
        merit = np.float32(max(weight * pull[index] * abs(pull[index]) + activities[index], np.float32(0)))
        best = max(best, np.int32(merit.view(np.int32) & -places | index))
    return int(best & (places - 1))

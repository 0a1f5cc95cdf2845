"""The likelihood that despread rows of different stages hold the same user, and the search for such rows.

All here is real: a row is its 2·M real and imaginary parts, scaled so that noise has the energy 1.
"""

from typing import NamedTuple

import numpy as np

from txsim._support.arrays import Indices, Reals
from txsim._support.compiled import inlined, kernel

_ACTIVE = 1.2  # standard deviations above noise, for a row to be anyone's partner
_SEED = 2.0  # nats of activity, for a row to look for partners
_FAINT_ACTIVE, _FAINT_SEED = -0.3, 0.75  # the same, where pilots are faint


class Proposals(NamedTuple):
    """Sets of rows, one from each stage, as `score` rates them."""

    rows: Indices  # (proposals, J)
    scores: Reals
    links: Reals
    powers: Reals


@inlined
def score(dimensions: float, gram: Reals, noises: Reals, pilot_length: int) -> tuple[float, float, float]:
    """How well one shared channel explains J rows with inner products `gram`: (score, link, power).

    Each row may hold other users too. The link is the log-likelihood gained over rows that share nothing,
    and the score adds the evidence that the rows hold anything at all.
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
    link = dimensions * (np.log(determinants / gain) + energies + power * along / gain)
    return link + activity, max(link, 0.0), power


@inlined
def _activity(dimensions: float, energy: float, noise: float, pilot_length: int) -> float:
    """The log-likelihood ratio that a row holds more than noise, up to the point of leaving no doubt."""
    ratio = max(energy / noise, 1.0)
    return min(dimensions * (ratio - 1 - np.log(ratio)), np.log(pilot_length) + 1.5)


@kernel
def propose(
    residuals: Reals, energies: Reals, expected: Reals, stages: int, dimensions: float, faintness: float
) -> Proposals:
    """For each row (J·n_p, 2M) with more energy than expected, its likeliest partners in the other stages.

    As `faintness` goes from 0 to 1, weaker rows take part.
    """
    least_excess = _ACTIVE + faintness * (_FAINT_ACTIVE - _ACTIVE)
    least_activity = _SEED + faintness * (_FAINT_SEED - _SEED)
    pilot_length = len(residuals) // stages
    active, starts = _active_rows(energies, expected, stages, 1 + least_excess / np.sqrt(dimensions))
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
    directions = np.empty((len(active), residuals.shape[1]), np.float32)
    for index in range(len(active)):
        row = active[index]
        scale = np.float32(1) / np.sqrt(energies[row])
        for part in range(residuals.shape[1]):
            directions[index, part] = residuals[row, part] * scale
    cosines = np.empty((len(active), len(active)), np.float32)
    for stage in range(1, len(starts) - 1):
        first, last = starts[stage], starts[stage + 1]
        block = np.dot(directions[first:last], directions[:first].T)
        for index in range(last - first):
            for other in range(first):
                cosines[first + index, other] = cosines[other, first + index] = block[index, other]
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
        first, last = np.uint64(starts[stage]), np.uint64(starts[stage + 1])
        for earlier in range(step):
            partner = chosen[(own_stage + earlier) % stages]
            for index in range(first, last):
                pull[index] = cosines[partner, index] + (pull[index] if earlier else np.float32(0))
        best, weight, choice = np.float32(-1e30), np.float32(dimensions / step), 0
        for index in range(first, last):
            merit = weight * pull[index] * abs(pull[index]) + activities[index]
            if merit > best:
                best, choice = merit, int(index)
        chosen[stage] = choice

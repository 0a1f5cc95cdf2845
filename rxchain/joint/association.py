"""Which pilots of the different stages belong to one user.

A user adds the same channel vector to one despread row of each stage, so users are the edges of a sparse
graph on the rows. The search adds the likeliest edges, lets Gaussian belief propagation share each row
among its edges, drops the edges that no longer explain anything, and repeats on what is left unexplained.

All here is real: a row is its 2·M real and imaginary parts, scaled so that noise has the energy 1.
"""

from typing import NamedTuple

import numpy as np

from txsim.arrays import Complexes, Indices, Reals
from txsim.compiled import kernel

# Two crowded rows are alike by chance more often than not, so the plainest links are taken first.
_LEAST_LINK_BY_PASS = (9.0, 6.0, 4.0, 2.0, 0.0, 0.0, 0.0, 0.0)
_LENIENCE = 2.0  # nats: a false user costs a decode, a missed one a message


class _Graph(NamedTuple):
    antennas: float
    residuals: Reals  # (J·n_p, 2M): each row, less what its edges explain
    energies: Reals  # (J·n_p,): of the residuals
    expected: Reals  # (J·n_p,): the energy that noise and the edges' uncertainty account for
    rows: Indices  # (edges, J); -1 in an unused place
    powers: Reals  # (edges,)
    means: Reals  # (edges, J, 2M): the channel, as the edge's other rows see it
    variances: Reals  # (edges, J)


class _Proposals(NamedTuple):
    rows: Indices  # (proposals, J)
    scores: Reals
    links: Reals
    powers: Reals


def associate(pilots: Complexes, stages: int, noise_power: float, row_noise: Reals) -> tuple[Indices, Reals]:
    """Users' rows (K, J), and their SNRs (K,) in a row, from despread pilots (J·n_p, M)."""
    rows, antennas = pilots.shape
    capacity = min(4 * rows // stages, (rows // stages) ** stages)
    residuals = pilots.view(np.float32) * np.float32((antennas * noise_power) ** -0.5)
    found, powers = _search(residuals, stages, capacity, float(antennas), row_noise)
    return found, powers


@kernel
def _search(
    residuals: Reals, stages: int, capacity: int, antennas: float, row_noise: Reals
) -> tuple[Indices, Reals]:
    count, width = residuals.shape
    graph = _Graph(
        antennas,
        residuals,
        np.empty(count, np.float32),
        row_noise.copy(),
        np.full((capacity, stages), -1, np.int64),
        np.empty(capacity, np.float32),
        np.empty((capacity, stages, width), np.float32),
        np.empty((capacity, stages), np.float32),
    )
    for row in range(count):
        graph.energies[row] = _inner(residuals[row], residuals[row])
    threshold = max(stages * np.log(count // stages) - _LENIENCE, 1.5)
    edges = proposed_at = 0
    proposals = _propose(graph)
    for least_link in _LEAST_LINK_BY_PASS:
        if edges > proposed_at:
            proposals, proposed_at = _propose(graph), edges
        edges = _add_edges(graph, edges, proposals, threshold, least_link if stages > 1 else 0.0)
        if edges > proposed_at:
            _propagate(graph, proposed_at, edges, 0.0)
            _propagate(graph, 0, edges, max(threshold - 1, 0.0))
    alive = np.flatnonzero(graph.rows[:edges, 0] >= 0)
    return graph.rows[alive] % (count // stages), graph.powers[alive]


@kernel
def _inner(first: Reals, second: Reals) -> float:
    total = np.float32(0)
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def _activity(antennas: float, energy: float, noise: float, pilot_length: int) -> float:
    """The log-likelihood ratio that a row holds more than noise, up to the point of leaving no doubt."""
    ratio = max(energy / noise, 1.0)
    return min(antennas * (ratio - 1 - np.log(ratio)), np.log(pilot_length) + 1.5)


@kernel
def _score(antennas: float, gram: Reals, noises: Reals, pilot_length: int) -> tuple[float, float, float]:
    """How well one shared channel explains J rows with inner products `gram`: (score, link, power).

    The link is the log-likelihood gained over rows with independent content.
    """
    stages = len(noises)
    shared = gram[0, 0] - noises[0]
    if stages > 1:
        shared = (gram.sum() - np.trace(gram)) / (stages * (stages - 1))
    excess = 0.0
    for stage in range(stages):
        excess += (gram[stage, stage] - noises[stage]) / stages
    power = min(shared, 0.5 * (shared + excess))
    if power <= 0:
        return 0.0, 0.0, 0.0
    link = activity = precision = along = 0.0
    for stage in range(stages):
        energy, noise = gram[stage, stage], noises[stage]
        alone, rest = max(energy, noise), max(energy - power, noise)
        link += np.log(alone / rest) + energy / alone - energy / rest
        activity += _activity(antennas, energy, noise, pilot_length)
        precision += 1 / rest
        for other in range(stages):
            along += gram[stage, other] / (rest * max(gram[other, other] - power, noises[other]))
    link = antennas * (link + power * along / (1 + power * precision) - np.log1p(power * precision))
    return link + activity, max(link, 0.0), power


@kernel
def _add_edges(graph: _Graph, edges: int, proposals: _Proposals, threshold: float, least_link: float) -> int:
    """Add the best proposals that share no row. Returns the number of places now in use."""
    taken = np.zeros(len(graph.energies), np.bool_)
    scores, powers = np.where(proposals.links >= least_link, proposals.scores, 0), proposals.powers
    while edges < len(graph.rows) and len(scores) and scores.max() > threshold:
        best = np.argmax(scores)
        scores[best], rows = 0, proposals.rows[best]
        free = True
        for row in rows:
            free &= not taken[row]
        if not free or _holds(graph.rows[:edges], rows):
            continue
        graph.powers[edges] = powers[best]
        for stage, row in enumerate(rows):
            taken[row] = True
            graph.rows[edges, stage] = row
            graph.means[edges, stage] = 0
            graph.variances[edges, stage] = powers[best]
            graph.expected[row] += powers[best]
        edges += 1
    return edges


@kernel
def _holds(edges: Indices, rows: Indices) -> bool:
    for edge in range(len(edges)):
        stage = 0
        while edges[edge, stage] == rows[stage]:
            stage += 1
            if stage == len(rows):
                return True
    return False


@kernel
def _propose(graph: _Graph) -> _Proposals:
    """For each row with unexplained energy, its likeliest partners in the other stages."""
    stages = graph.rows.shape[1]
    pilot_length = len(graph.energies) // stages
    active = np.flatnonzero(graph.energies > graph.expected * np.float32(1 + 1.2 / np.sqrt(graph.antennas)))
    count = len(active)
    starts = np.searchsorted(active, np.arange(stages + 1) * pilot_length)
    scores, links, powers = np.zeros((3, count), np.float32)
    proposals = _Proposals(np.empty((count, stages), np.int64), scores, links, powers)
    if (starts[1:] == starts[:-1]).any():
        return proposals
    directions = np.empty((count, graph.residuals.shape[1]), np.float32)
    lengths, activities = np.sqrt(graph.energies[active]), np.empty(count, np.float32)
    for index, row in enumerate(active):
        scale = 1 / lengths[index]
        for part in range(directions.shape[1]):
            directions[index, part] = graph.residuals[row, part] * scale
        activities[index] = _activity(graph.antennas, graph.energies[row], graph.expected[row], pilot_length)
    cosines = directions @ directions.T
    chosen, pull = np.empty(stages, np.int64), np.empty(count, np.float32)
    gram, noises = np.empty((stages, stages), np.float32), np.empty(stages, np.float32)
    for seed in range(count):
        if activities[seed] < 1:
            continue
        own_stage = active[seed] // pilot_length
        chosen[own_stage] = seed
        for step in range(1, stages):
            stage = (own_stage + step) % stages
            first, last = starts[stage], starts[stage + 1]
            pull[first:last] = 0
            for earlier in range(step):
                similar = cosines[chosen[(own_stage + earlier) % stages]]
                for index in range(first, last):
                    pull[index] += similar[index]
            best, weight = -1e30, np.float32(graph.antennas / step)
            for index in range(first, last):
                merit = weight * pull[index] * abs(pull[index]) + activities[index]
                if merit > best:
                    best, chosen[stage] = merit, index
        for stage, index in enumerate(chosen):
            proposals.rows[seed, stage], noises[stage] = active[index], graph.expected[active[index]]
            for other_stage, other in enumerate(chosen):
                gram[stage, other_stage] = cosines[index, other] * lengths[index] * lengths[other]
        scores[seed], links[seed], powers[seed] = _score(graph.antennas, gram, noises, pilot_length)
    return proposals


@kernel
def _propagate(graph: _Graph, first: int, last: int, threshold: float) -> None:
    """One sweep of belief propagation, which drops the edges that score under `threshold`."""
    stages, width = graph.means.shape[1:]
    pilot_length = len(graph.energies) // stages
    gram, noises = np.empty((stages, stages), np.float32), np.empty(stages, np.float32)
    weights, total = np.empty(stages, np.float32), np.empty(width, np.float32)
    for edge in range(first, last):
        rows = graph.rows[edge]
        if rows[0] < 0:
            continue
        for stage, row in enumerate(rows):
            residual, mean = graph.residuals[row], graph.means[edge, stage]
            for part in range(width):
                residual[part] += mean[part]
            noises[stage] = graph.expected[row] = max(graph.expected[row] - graph.variances[edge, stage], 1)
            for other in range(stage + 1):
                gram[stage, other] = gram[other, stage] = _inner(residual, graph.residuals[rows[other]])
            graph.energies[row] = gram[stage, stage]
        score, _, power = _score(graph.antennas, gram, noises, pilot_length)
        if score <= threshold:
            rows[0] = -1
            continue
        graph.powers[edge] = power
        total[:] = 0
        for stage, row in enumerate(rows):
            weights[stage] = 1 / max(gram[stage, stage] - power, noises[stage])
            residual = graph.residuals[row]
            for part in range(width):
                total[part] += weights[stage] * residual[part]
        for stage, row in enumerate(rows):
            residual, mean, weight = graph.residuals[row], graph.means[edge, stage], weights[stage]
            variance = np.float32(1 / (1 / power + weights.sum() - weight))
            for part in range(width):
                mean[part] = variance * (total[part] - weight * residual[part])
                residual[part] -= mean[part]
            graph.variances[edge, stage] = variance
            graph.expected[row] += variance
            graph.energies[row] = _inner(residual, residual)

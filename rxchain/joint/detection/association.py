"""Which pilots of the different stages belong to one user.

A user adds the same channel vector to one despread row of each stage, so users are the edges of a sparse
graph on the rows. The search adds the likeliest edges, lets Gaussian belief propagation share each row
among its edges, drops the edges that no longer explain anything, and repeats on what is left unexplained.
"""

from typing import NamedTuple

import numpy as np

from rxchain.joint.detection.pairing import Proposals, active_ratio, propose, score
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Complexes, Flags, IndexRows, Indices, Reals
from txsim._support.compiled import inlined, linked
from txsim._support.intrinsics import FLOATS

# Two crowded rows are often alike by chance, so the plainest pairs are taken first.
_LEAST_LIKENESS_BY_PASS = (8.0, 4.0, 0.0, 0.0, 0.0, 0.0)
_LENIENCE = 2.0  # nats: a false user costs a decode, a missed one a message
_RELAXED_LENIENCE = 3.0  # more, at the most threshold relaxation
_MOST_USERS_IN_A_ROW = 4  # on average


class _Graph(NamedTuple):
    residuals: Reals  # (J·n_p, 2M), in whole vectors: what each row's edges leave, in units of noise
    energies: Reals  # (J·n_p,): of the residuals
    expected: Reals  # (J·n_p,): the energy that noise and the edges' uncertainty account for
    changed_by: Indices  # (J·n_p,): the last edge to change each row
    rows: Indices  # (edges, J); -1 marks a dropped edge
    powers: Reals  # (edges,)
    means: Reals  # (edges, J, 2M): the channel, as the edge's other rows see it
    variances: Reals  # (edges, J)


@linked
def associate(
    pilots: Complexes,
    stages: int,
    noise_power: float,
    row_noise: Reals,
    dimensions: float,
    least_snr: float,
    relaxation: float,
) -> tuple[IndexRows, Reals]:
    """Users' rows (K, J) and their SNRs (K,) in a row, if above the least, from despread pilots (J·n_p, M).

    The noise of each row is `noise_power` times `row_noise`. It fills `dimensions` of the M, if coloured.
    A threshold `relaxation` of up to 1 finds weaker users, and more false ones.
    """
    pilot_length, antennas = len(pilots) // stages, pilots.shape[1]
    capacity = min(_MOST_USERS_IN_A_ROW * pilot_length, pilot_length**stages)
    threshold = max(stages * np.log(pilot_length) - _LENIENCE - relaxation * _RELAXED_LENIENCE, 1.5)
    scale = (antennas * noise_power) ** -0.5
    parts, count, width = pilots.view(np.float32), len(pilots), -(-2 * antennas // FLOATS) * FLOATS
    graph = _Graph(
        np.empty((count, width), np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.int64),
        np.empty((capacity, stages), np.int64),
        np.empty(capacity, np.float32),
        np.empty((capacity, stages, width), np.float32),
        np.empty((capacity, stages), np.float32),
    )
    scratch = (
        np.empty((stages, stages), np.float32),
        np.empty(stages, np.float32),
        np.empty(width, np.float32),
    )
    residuals, energies = graph.residuals, graph.energies
    mix(graph.expected, 1, row_noise, 0, row_noise)
    _load_rows(graph, parts, scale, active_ratio(dimensions, relaxation))
    edges = proposed_at = np.int64(0)
    proposals = propose(residuals, energies, graph.expected, stages, dimensions, relaxation)
    order, taken = np.empty(count, np.int64), np.empty(count, np.bool_)
    for least_likeness in _LEAST_LIKENESS_BY_PASS:
        if edges > proposed_at:
            proposals = propose(residuals, energies, graph.expected, stages, dimensions, relaxation)
            proposed_at = edges
        eligible = _rank(proposals, threshold, least_likeness if stages > 1 else 0.0, order)
        edges = _add_edges(graph, edges, proposals, order[:eligible], taken) if eligible else edges
        if edges > proposed_at:
            for first in (proposed_at, np.int64(0)):
                _propagate(graph, first, edges, threshold - 1, dimensions, scratch)
    alive = 0
    for edge in range(edges):
        if graph.rows[edge, 0] >= 0 and graph.powers[edge] > least_snr:
            graph.powers[alive] = graph.powers[edge]
            for stage in range(stages):
                graph.rows[alive, stage] = graph.rows[edge, stage] % pilot_length
            alive += 1
    return graph.rows[:alive], graph.powers[:alive]


@inlined
def _load_rows(graph: _Graph, parts: Reals, scale: float, least_ratio: float) -> None:
    residuals, energies, floats = graph.residuals, graph.energies, parts.shape[1]
    for row in range(len(parts)):
        energies[row] = inner(parts[row], parts[row]) * scale * scale
    for row in range(len(parts)):
        # Only an active row is looked at again, and rounding must not leave one out.
        if energies[row] > 0.999 * least_ratio * graph.expected[row]:
            for part in range(floats, residuals.shape[1]):
                residuals[row, part] = 0
            mix(residuals[row, :floats], scale, parts[row], 0, parts[row])


@inlined
def _rank(proposals: Proposals, threshold: float, least_likeness: float, order: Indices) -> int:
    """Put the proposals that are good enough in order, the best first. Gives their count."""
    scores, eligible = proposals.scores, 0
    for proposal in range(len(scores)):
        if scores[proposal] > threshold and proposals.likenesses[proposal] >= least_likeness:
            place = eligible
            while place and scores[order[place - 1]] < scores[proposal]:
                order[place] = order[place - 1]
                place -= 1
            order[place], eligible = proposal, eligible + 1
    return eligible


@inlined
def _add_edges(
    graph: _Graph, edges: np.int64, proposals: Proposals, order: Indices, taken: Flags
) -> np.int64:
    """Add proposals in this order, if they share no row. Returns the number of places now in use."""
    rows = proposals.rows
    taken.fill(False)
    for proposal in order:
        free = edges < len(graph.rows)
        for stage in range(rows.shape[1]):
            free &= not taken[rows[proposal, stage]]
        if not free or _holds(graph.rows, edges, rows, proposal):
            continue
        power = graph.powers[edges] = proposals.powers[proposal]
        for stage in range(rows.shape[1]):
            row = graph.rows[edges, stage] = rows[proposal, stage]
            for part in range(graph.means.shape[2]):
                graph.means[edges, stage, part] = 0
            graph.variances[edges, stage], taken[row], graph.changed_by[row] = power, True, -1
            graph.expected[row] += power
        edges += 1
    return edges


@inlined
def _propagate(
    graph: _Graph,
    first: np.int64,
    last: np.int64,
    threshold: float,
    dimensions: float,
    scratch: tuple[Reals, ...],
) -> None:
    """One sweep of belief propagation over some edges, which drops those that score under `threshold`."""
    residuals, energies, expected, changed_by, rows, powers, means, variances = graph
    stages, (gram, noises, total) = means.shape[1], scratch
    for edge in range(first, last):
        stale = False
        for stage in range(stages):
            stale |= changed_by[rows[edge, stage]] != edge
        if rows[edge, 0] < 0 or not stale:
            continue
        # Take the edge out, and rate it against what is then left in its rows.
        for stage in range(stages):
            row = rows[edge, stage]
            energies[row] = gram[stage, stage] = mix(residuals[row], 1, residuals[row], 1, means[edge, stage])
            noises[stage] = expected[row] = max(expected[row] - variances[edge, stage], 1)
            for other in range(stage):
                gram[stage, other] = gram[other, stage] = inner(residuals[row], residuals[rows[edge, other]])
            changed_by[row] = edge
        merit, _, power = score(dimensions, gram, noises, len(residuals) // stages)
        if merit <= threshold:
            rows[edge, 0] = -1
            continue
        # Put it back: to each row, the channel as the others see it.
        powers[edge], precision = power, 1 / power
        for stage in range(stages):
            residual, noises[stage] = (
                residuals[rows[edge, stage]],
                max(gram[stage, stage] - power, noises[stage]),
            )
            precision += 1 / noises[stage]
            mix(total, 1 / noises[stage], residual, min(stage, 1), total if stage else residual)
        for stage in range(stages):
            row, mean, weight = rows[edge, stage], means[edge, stage], 1 / noises[stage]
            variance = variances[edge, stage] = 1 / (precision - weight)
            mix(mean, variance, total, -variance * weight, residuals[row])
            energies[row] = mix(residuals[row], 1, residuals[row], -1, mean)
            expected[row] += variance


@inlined
def _holds(edges: Indices, count: np.int64, proposals: Indices, proposal: int) -> bool:
    for edge in range(count):
        stage = 0
        while edges[edge, stage] == proposals[proposal, stage]:
            stage += 1
            if stage == edges.shape[1]:
                return True
    return False

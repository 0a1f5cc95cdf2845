"""The spatial covariance of the data that is still unknown, and what it says about the channels.

The model is C = floor·I + Σ v·hᴴ·h for channels h in rows, where v is the variance of a candidate's unknown
symbols. The floor holds the noise, the errors of the channels, and users not found yet.
"""

from typing import NamedTuple

import numpy as np

from rxchain.joint.constants import LEAST_FLOOR, LOW_RANK, REFINING_STEPS
from rxchain.linalg.algebra import hermitian_inverse, inverse_factor, power
from rxchain.linalg.products import (
    CONJUGATE_LEFT,
    CONJUGATE_RIGHT,
    HERMITIAN,
    LEFT_LOWER,
    PLAIN,
    ROUGH,
    product,
    times,
)
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, linked


class Inverse(NamedTuple):
    """C⁻¹. For few users it is (I − Nᴴ·N) / floor, which is quicker to apply than to form."""

    matrix: Complexes  # C⁻¹ (M, M), or N (K, M) if there is a floor
    floor: float


@linked
def inverse_covariance(
    channels: Complexes, variances: Reals, total_power: float, noise_power: float
) -> Inverse:
    """For channels (K, M) with symbol variances (K,), scaled to the power that was measured."""
    users, antennas = channels.shape
    factor, explained = np.empty((users, antennas), np.complex64), 0.0  # A, so that C = floor·I + Aᴴ·A
    for user in range(users):
        explained += mix(factor[user], np.sqrt(variances[user]), channels[user], 0, channels[user]) / antennas
    floor = max(total_power - explained, 0.95 * noise_power, LEAST_FLOOR * total_power)
    if users >= LOW_RANK * antennas:
        return Inverse(
            hermitian_inverse(times(factor.T, factor, CONJUGATE_LEFT | HERMITIAN, 1.0), floor), 0.0
        )
    # Woodbury's identity needs only a K × K inverse.
    overlaps = times(factor, factor.T, CONJUGATE_RIGHT | HERMITIAN, 1.0)
    return Inverse(times(inverse_factor(overlaps, floor), factor, LEFT_LOWER, 1.0), floor)


@linked
def solve(inverse: Inverse, rows: Complexes, how: int, scale: float) -> Complexes:
    """scale·rows·C⁻¹."""
    matrix, floor = inverse
    if not floor:
        return times(rows, matrix, how, scale)
    solved = times(times(rows, matrix.T, CONJUGATE_RIGHT, 1.0), matrix, PLAIN, 1.0)
    mix(solved, scale / floor, rows, -scale / floor, solved)
    return solved


@linked
def measured_covariance(samples: Complexes, free: float) -> Complexes:
    """`sample_covariance`, roughly, for kernels."""
    return times(samples.T, samples, CONJUGATE_LEFT | HERMITIAN | ROUGH, 1 / free)


def sample_covariance(samples: Complexes, dimensions: float, rough: bool = False) -> Complexes:
    """S (M, M) of samples (n, M) that have `dimensions` free dimensions in time."""
    return product(samples, samples, transpose="left", conjugate="left", scale=1 / dimensions, rough=rough)


def effective_dimensions(samples: Complexes) -> float:
    """(tr S)² / tr S², less the part of tr S² that sampling adds: M if white, and 1 for a lone user."""
    shape = sample_covariance(samples, samples.size * power(samples) + 1e-30, rough=True)
    return 1 / max(float(np.vdot(shape, shape).real) - 1 / len(samples), 1 / len(shape))


@linked
def refine_channels(
    channels: Complexes,
    error_covariance: Complexes,
    variances: Reals,
    measured: Complexes,
    dimensions: float,
    noise_power: float,
) -> Complexes:
    """Semi-blind estimation: move channels (K, M) within their errors (K, K), so that C comes nearer to S.

    This climbs the posterior for Gaussian symbols. All users pull on the same C, so each step's length
    comes from the Fisher information along it. S rests on so many independent `dimensions` in time.
    """
    (users, antennas), total_power = channels.shape, 0.0
    for antenna in range(antennas):
        total_power += measured[antenna, antenna].real / antennas
    # More users than antennas leave no deep nulls in C, for rounding to spoil.
    how = ROUGH if users > antennas else PLAIN
    refined, pull_of_prior = channels, np.zeros((users, antennas), np.complex64)
    weighted = np.empty((users, antennas), np.complex64)
    for _ in range(REFINING_STEPS):
        inverse = inverse_covariance(refined, variances, total_power, noise_power)
        excess = times(solve(inverse, refined, how, 1.0), measured, how, 1.0)
        mix(excess, 1, excess, -1, refined)
        gradient = solve(inverse, excess, how, dimensions)
        for user in range(users):
            mix(gradient[user], variances[user], gradient[user], -1, pull_of_prior[user])
            mix(weighted[user], variances[user], refined[user], 0, refined[user])
        direction = times(error_covariance, gradient, how, 1.0)
        slope = inner(gradient, direction)
        change = _change_of_covariance(weighted, direction, inverse, how)
        curvature = slope + 0.5 * dimensions * change
        if not curvature > 0:
            break
        mix(pull_of_prior, 1, pull_of_prior, slope / curvature, gradient)
        mix(direction, slope / curvature, direction, 1, refined)
        refined = direction
    return refined


@linked
def _change_of_covariance(weighted: Complexes, step: Complexes, inverse: Inverse, how: int) -> float:
    """tr (ΔC·C⁻¹)², where a step D of the channels gives ΔC = Wᴴ·D + Dᴴ·W for their weighted rows W."""
    users, antennas = step.shape
    left, right = solve(inverse, weighted, how, 1.0), solve(inverse, step, how, 1.0)
    if users < antennas:  # the same trace from K × K products
        crossed = times(right, weighted.T, CONJUGATE_RIGHT, 1.0)
        own = inner(times(left, weighted.T, CONJUGATE_RIGHT, 1.0), times(right, step.T, CONJUGATE_RIGHT, 1.0))
        return 2 * (own + _trace_of_square(crossed))
    change = times(weighted.T, right, CONJUGATE_LEFT | how, 1.0)
    mix(change, 1, change, 1, times(step.T, left, CONJUGATE_LEFT | how, 1.0))
    return _trace_of_square(change)


@inlined
def _trace_of_square(matrix: Complexes) -> float:
    """Its real part."""
    total = np.float32(0)
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            total += (matrix[row, column] * matrix[column, row]).real
    return float(total)

"""The spatial covariance of the data that is still unknown, and what it says about the channels.

The model is C = floor·I + Σ v·hᴴ·h for channels h in rows, where v is the variance of a candidate's unknown
symbols. The floor holds the noise, the errors of the channels, and users not found yet.
"""

import numpy as np
from numba import types

from rxchain.joint.constants import LEAST_FLOOR, MOST_SPIKES, REFINING_STEPS
from rxchain.linalg.algebra import hermitian_inverse, inverse_factor, power
from rxchain.linalg.products import (
    ADD,
    CONJUGATE_LEFT,
    CONJUGATE_RIGHT,
    HERMITIAN,
    LEFT_LOWER,
    MATRIX,
    PLAIN,
    REALS,
    ROUGH,
    product,
    times,
    times_into,
)
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, kernel, linked

_LANCZOS_STEPS = 20


@linked(MATRIX(MATRIX, REALS, types.float64, types.float64))
def inverse_covariance(
    channels: Complexes, variances: Reals, total_power: float, noise_power: float
) -> Complexes:
    """C⁻¹ (M, M) for channels (K, M) with symbol variances (K,), scaled to the power that was measured."""
    users, antennas = channels.shape
    factor, explained = np.empty((users, antennas), np.complex64), 0.0  # A, so that C = floor·I + Aᴴ·A
    for user in range(users):
        explained += mix(factor[user], np.sqrt(variances[user]), channels[user], 0, channels[user]) / antennas
    floor = max(total_power - explained, 0.95 * noise_power, LEAST_FLOOR * total_power)
    if users >= antennas:
        return hermitian_inverse(times(factor.T, factor, CONJUGATE_LEFT | HERMITIAN, 1.0), floor)
    # Woodbury's identity needs only a K × K inverse.
    overlaps = times(factor, factor.T, CONJUGATE_RIGHT | HERMITIAN, 1.0)
    nulled = times(inverse_factor(overlaps, floor), factor, LEFT_LOWER, 1.0)
    inverse = times(nulled.T, nulled, CONJUGATE_LEFT | HERMITIAN, -1 / floor)
    for antenna in range(antennas):
        inverse[antenna, antenna] += 1 / floor
    return inverse


def sample_covariance(samples: Complexes, dimensions: float, rough: bool = False) -> Complexes:
    """S (M, M) of samples (n, M) that have `dimensions` free dimensions in time."""
    return product(samples, samples, transpose="left", conjugate="left", scale=1 / dimensions, rough=rough)


def effective_dimensions(samples: Complexes) -> float:
    """(tr S)² / tr S², less the part of tr S² that sampling adds: M if white, and 1 for a lone user."""
    shape = sample_covariance(samples, samples.size * power(samples) + 1e-30)
    return 1 / max(float(np.vdot(shape, shape).real) - 1 / len(samples), 1 / len(shape))


@kernel
def refine_channels(
    channels: Complexes,
    error_covariance: Complexes,
    variances: Reals,
    samples: Complexes,
    free: float,
    dimensions: float,
    noise_power: float,
) -> Complexes:
    """Semi-blind estimation: move channels (K, M) within their errors (K, K), so that C comes nearer to S.

    This climbs the posterior for Gaussian symbols. All users pull on the same C, so each step's length
    comes from the Fisher information along it. The samples have `free` dimensions in time, of which
    `dimensions` are independent.
    """
    (users, antennas), total_power = channels.shape, 0.0
    measured = times(samples.T, samples, CONJUGATE_LEFT | HERMITIAN | ROUGH, 1 / free)
    for antenna in range(antennas):
        total_power += measured[antenna, antenna].real / antennas
    # More users than antennas leave no deep nulls in C, for rounding to spoil.
    how = ROUGH if users > antennas else PLAIN
    refined, pull_of_prior = channels, np.zeros((users, antennas), np.complex64)
    weighted = np.empty((users, antennas), np.complex64)
    for _ in range(REFINING_STEPS):
        inverse = inverse_covariance(refined, variances, total_power, noise_power)
        excess = times(times(refined, inverse, how, 1.0), measured, how, 1.0)
        mix(excess, 1, excess, -1, refined)
        gradient = times(excess, inverse, how, dimensions)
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


@kernel
def _change_of_covariance(weighted: Complexes, step: Complexes, inverse: Complexes, how: int) -> float:
    """tr (ΔC·C⁻¹)², where a step D of the channels gives ΔC = Wᴴ·D + Dᴴ·W for their weighted rows W."""
    users, antennas = step.shape
    left, right = times(weighted, inverse, how, 1.0), times(step, inverse, how, 1.0)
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


def unexplained_directions(inverse: Complexes, measured: Complexes, dimensions: float) -> Complexes:
    """Combiners (spikes, M) for the directions in which S exceeds C by more than sampling noise can."""
    whitener = inverse_factor(hermitian_inverse(inverse, 0.0), 0.0)
    basis, projected = _lanczos(
        product(product(whitener, measured), whitener, transpose="right", conjugate="right")
    )
    ratios, vectors = np.linalg.eigh(projected)
    marchenko_pastur_edge = (1 + (len(measured) / dimensions) ** 0.5) ** 2
    spikes = vectors.T[ratios > 1.03 * marchenko_pastur_edge][-MOST_SPIKES:]
    return product(product(spikes, basis), whitener)


@kernel
def _lanczos(matrix: Complexes) -> tuple[Complexes, Reals]:
    """Orthonormal rows Q that span a Hermitian matrix's strongest directions, and the tridiagonal Q·A·Qᴴ."""
    size, steps = len(matrix), min(len(matrix), _LANCZOS_STEPS)
    basis, projected = np.zeros((steps, size), np.complex64), np.zeros((steps, steps), np.float32)
    row = np.empty((1, size), np.complex64)
    for index in range(size):
        row[0, index] = complex(np.cos(index**2), np.sin(index**2))  # a start like no array's response
    for step in range(steps):
        for _ in range(2):  # once leaves too much to rounding
            overlaps = times(row, basis[:step].T, CONJUGATE_RIGHT, 1.0)
            times_into(row, overlaps, basis[:step], ADD, -1.0)
        length = np.sqrt(inner(row, row))
        mix(basis[step], 1 / (length + 1e-20), row, 0, row)
        row = times(basis[step : step + 1], matrix, PLAIN, 1.0)
        projected[step, step] = inner(row, basis[step])
        if step:
            projected[step, step - 1] = length
    return basis, projected

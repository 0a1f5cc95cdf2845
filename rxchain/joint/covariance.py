"""The spatial covariance of the data that is still unknown, and what it says about the channels.

The model is C = floor·I + Σ v·h·hᴴ, where v is the variance of a candidate's unknown symbols. The floor
holds the noise, the errors of the channels, and users not found yet.
"""

import numpy as np
from scipy.linalg import eigh

from rxchain.joint.algebra import hermitian_inverse
from txsim.arrays import Complexes, Reals

_LEAST_FLOOR = 0.03  # of the total power: estimated channels cannot place deeper nulls
_REFINING_STEPS = 2
_MOST_SPIKES = 3


class Covariance:
    """C for channels (K, M) with symbol variances (K,), scaled to the power that was measured."""

    def __init__(self, channels: Complexes, variances: Reals, total_power: float, noise_power: float) -> None:
        self.columns = channels.T * np.sqrt(variances)  # A (M, K), so that C = floor·I + A·Aᴴ
        explained = float(np.vdot(self.columns.T, self.columns.T).real) / channels.shape[1]
        self.floor = max(total_power - explained, 0.95 * noise_power, _LEAST_FLOOR * total_power)

    def matrix(self) -> Complexes:
        """C (M, M)."""
        return _add_to_diagonal(self.columns @ self.columns.conj().T, self.floor)

    def inverse(self) -> Complexes:
        """C⁻¹ (M, M), by whichever of an M × M and a K × K inversion is smaller."""
        antennas, users = self.columns.shape
        if users >= antennas:
            return hermitian_inverse(self.matrix())
        adjoint = self.columns.conj().T
        inner = hermitian_inverse(_add_to_diagonal(adjoint @ self.columns, self.floor))
        return _add_to_diagonal(self.columns @ (inner @ adjoint * (-1 / self.floor)), 1 / self.floor)


def sample_covariance(samples: Complexes, dimensions: float) -> Complexes:
    """S (M, M) of samples (n, M) that have `dimensions` free dimensions in time."""
    return samples.T @ samples.conj() * (1 / dimensions)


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
    comes from the Fisher information along it.
    """
    total_power = float(measured.trace().real) / len(measured)
    pull_of_prior = np.zeros_like(channels)
    for _ in range(_REFINING_STEPS):
        inverse = Covariance(channels, variances, total_power, noise_power).inverse().T
        whitened = channels @ inverse
        gradient = (dimensions * variances)[:, None] * (
            (whitened @ measured.T - channels) @ inverse
        ) - pull_of_prior
        direction = error_covariance @ gradient
        slope = float(np.vdot(gradient, direction).real)
        change = (direction.conj().T * variances) @ channels
        change = inverse @ (change + change.conj().T)
        curvature = slope + 0.5 * dimensions * float(np.vdot(change.conj().T, change).real)
        if not curvature > 0:
            break
        channels = channels + slope / curvature * direction
        pull_of_prior += slope / curvature * gradient
    return channels


def unexplained_directions(model: Covariance, measured: Complexes, dimensions: float) -> Complexes:
    """Combiners (spikes, M) for the directions in which S exceeds C by more than sampling noise can."""
    antennas = len(measured)
    strongest = max(antennas - _MOST_SPIKES, 0), antennas - 1
    ratios, combiners = eigh(measured, model.matrix(), subset_by_index=strongest, check_finite=False)
    marchenko_pastur_edge = (1 + (antennas / dimensions) ** 0.5) ** 2
    return combiners.T[ratios > 1.03 * marchenko_pastur_edge]


def _add_to_diagonal(matrix: Complexes, value: float) -> Complexes:
    matrix.reshape(-1)[:: len(matrix) + 1] += value
    return matrix

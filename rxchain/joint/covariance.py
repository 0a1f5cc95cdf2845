"""The spatial covariance of the data that is still unknown, and what it says about the channels.

The model is C = floor·I + Σ v·hᴴ·h for channels h in rows, where v is the variance of a candidate's unknown
symbols. The floor holds the noise, the errors of the channels, and users not found yet.
"""

import numpy as np
from scipy.linalg import eigh

from rxchain.joint.constants import LEAST_FLOOR, MOST_SPIKES, REFINING_STEPS
from rxchain.linalg.algebra import hermitian_inverse, power
from rxchain.linalg.products import Side, product
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel


class Covariance:
    """C for channels (K, M) with symbol variances (K,), scaled to the power that was measured."""

    def __init__(self, channels: Complexes, variances: Reals, total_power: float, noise_power: float) -> None:
        self.factor, explained = _weighted(channels, variances)  # A, so that C = floor·I + Aᴴ·A
        self.floor = max(total_power - explained, 0.95 * noise_power, LEAST_FLOOR * total_power)
        users, antennas = channels.shape
        self._by_users = users < antennas  # Woodbury's identity then needs only a K × K inverse
        side: Side = "right" if self._by_users else "left"
        inner = product(self.factor, self.factor, transpose=side, conjugate=side)
        self._inverse = hermitian_inverse(inner, self.floor)

    def matrix(self) -> Complexes:
        """C (M, M)."""
        explained = product(self.factor, self.factor, transpose="left", conjugate="left")
        return explained + self.floor * np.eye(len(explained), dtype=np.complex64)

    def divide(self, rows: Complexes) -> Complexes:
        """rows·C⁻¹."""
        if not self._by_users:
            return product(rows, self._inverse)
        weights = product(product(rows, self.factor, transpose="right", conjugate="right"), self._inverse)
        return (rows - product(weights, self.factor)) * (1 / self.floor)


@kernel
def _weighted(channels: Complexes, variances: Reals) -> tuple[Complexes, float]:
    """√v·h, and the power of them all at one antenna."""
    factor, total = np.empty_like(channels), np.float32(0)
    parts, source = factor.view(np.float32), channels.view(np.float32)
    for user in range(len(channels)):
        weight = np.sqrt(variances[user])
        for part in range(parts.shape[1]):
            value = parts[user, part] = weight * source[user, part]
            total += value * value
    return factor, float(total) / channels.shape[1]


def sample_covariance(samples: Complexes, dimensions: float) -> Complexes:
    """S (M, M) of samples (n, M) that have `dimensions` free dimensions in time."""
    return product(samples, samples, transpose="left", conjugate="left", scale=1 / dimensions)


def effective_dimensions(samples: Complexes) -> float:
    """(tr S)² / tr S², less the part of tr S² that sampling adds: M if white, and 1 for a lone user."""
    shape = sample_covariance(samples, samples.size * power(samples) + 1e-30)
    return 1 / max(float(np.vdot(shape, shape).real) - 1 / len(samples), 1 / len(shape))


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
    pull_of_prior, weights = np.zeros_like(channels), variances[:, None]
    for _ in range(REFINING_STEPS):
        model = Covariance(channels, variances, total_power, noise_power)
        whitened = model.divide(channels)
        gradient = dimensions * weights * model.divide(product(whitened, measured) - channels) - pull_of_prior
        direction = product(error_covariance, gradient)
        slope = float(np.vdot(gradient, direction).real)
        # The step changes C by ΔC, and this is ΔC·C⁻¹.
        change = product(weights * direction, whitened, transpose="left", conjugate="left")
        change += product(weights * channels, model.divide(direction), transpose="left", conjugate="left")
        curvature = slope + 0.5 * dimensions * float(np.dot(change.ravel(), change.T.ravel()).real)
        if not curvature > 0:
            break
        channels = channels + slope / curvature * direction
        pull_of_prior += slope / curvature * gradient
    return channels


def unexplained_directions(model: Covariance, measured: Complexes, dimensions: float) -> Complexes:
    """Combiners (spikes, M) for the directions in which S exceeds C by more than sampling noise can."""
    antennas = len(measured)
    strongest = max(antennas - MOST_SPIKES, 0), antennas - 1
    ratios, vectors = eigh(measured, model.matrix(), subset_by_index=strongest, check_finite=False)
    marchenko_pastur_edge = (1 + (antennas / dimensions) ** 0.5) ** 2
    return vectors.conj().T[ratios > 1.03 * marchenko_pastur_edge]

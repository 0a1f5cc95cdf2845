"""The joint LMMSE fit of channels to signals that are known in part.

With S the users' signals in the pilot part U, and X what is known of their signals in the data part Y,

    Ĥ = Φ·(S*·N⁻¹·U + X*·Y / ν),    Φ = (Γ⁻¹ + S*·N⁻¹·Sᵀ + X*·Xᵀ / ν)⁻¹,

where Γ holds the users' powers, N each pilot row's noise, and ν all that is unknown in the data part.
"""

from typing import NamedTuple

import numpy as np

from rxchain.joint.model import pilot_amplitude
from rxchain.linalg.algebra import hermitian_inverse, row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform


class Fit(NamedTuple):
    """The posterior of K channels."""

    channels: Complexes  # Ĥ (K, M)
    covariance: Complexes  # Φ (K, K), at each antenna
    errors: Reals  # (K,): its diagonal
    powers: Reals  # (K,): the new estimate of Γ
    dimensions: float  # of the data part, that the fit used up


class Terms(NamedTuple):
    """What one part of the slot says of the first T users."""

    gram: Complexes  # X*·Xᵀ (T, T)
    correlations: Complexes  # X*·Y (T, M)
    noise_power: float  # ν


def terms_of(signals: Complexes, rows: Complexes, noise_power: float) -> Terms:
    """For signals (T, n) in the rows (n, M)."""
    gram = product(signals, signals, transpose="right", conjugate="left")
    return Terms(gram, product(signals, rows, conjugate="left"), noise_power)


def fit(powers: Reals, *parts: Terms) -> Fit:
    """Fit users to the parts of a slot. The dimensions are those of the last."""
    precision = np.diag(1 / powers).astype(np.complex64)
    evidence = np.zeros((len(powers), parts[0].correlations.shape[1]), np.complex64)
    for gram, correlations, noise_power in parts:
        precision[: len(gram), : len(gram)] += gram * (1 / noise_power)
        evidence[: len(gram)] += correlations * (1 / noise_power)
    return _solve(precision, evidence, parts[-1])


def fit_despread(
    waveform: Waveform, rows: Indices, powers: Reals, pilots: Complexes, noises: Reals, data: Terms
) -> Fit:
    """The same for users with `rows` (K, J) in despread pilots (J·n_p, M), whose rows have `noises`."""
    return _solve(*_normal_equations(rows, powers, pilots, noises, pilot_amplitude(waveform), *data), data)


def _solve(precision: Complexes, evidence: Complexes, last: Terms) -> Fit:
    covariance = hermitian_inverse(precision, 0.0)
    channels = product(covariance, evidence)
    return Fit(channels, covariance, *_summarise(channels, covariance, last.gram, last.noise_power))


def add_pilots(
    waveform: Waveform, pilots: Complexes, rows: Indices, channels: Complexes, scale: float
) -> None:
    """Add `scale` times these users' despread pilots to pilots (J·n_p, M), in place."""
    add_to_rows(pilots, rows, channels, scale * pilot_amplitude(waveform))


@kernel
def add_to_rows(pilots: Complexes, rows: Indices, channels: Complexes, amplitude: float) -> None:
    """`add_pilots`, for other kernels."""
    (count, stages), parts, added = rows.shape, pilots.view(np.float32), channels.view(np.float32)
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(pilots) // stages) + rows[user, stage]
            for part in range(parts.shape[1]):
                parts[row, part] += np.float32(amplitude) * added[user, part]


@kernel
def _normal_equations(
    rows: Indices,
    powers: Reals,
    pilots: Complexes,
    noises: Reals,
    amplitude: float,
    gram: Complexes,
    correlations: Complexes,
    data_noise: float,
) -> tuple[Complexes, Complexes]:
    """The lower triangle of Φ⁻¹, and what Φ multiplies."""
    (count, stages), data_weight = rows.shape, np.float32(1 / data_noise)
    precision = np.zeros((count, count), np.complex64)
    evidence = np.zeros((count, pilots.shape[1]), np.complex64)
    for user in range(len(gram)):
        _add_row(precision, user, gram, user, data_weight)
        _add_row(evidence, user, correlations, user, data_weight)
    # Each row's users form a chain, from the latest back.
    latest, earlier = np.full(len(pilots), -1), np.empty((count, stages), np.int64)
    for user in range(count):
        precision[user, user] += 1 / powers[user]
        for stage in range(stages):
            row = stage * (len(pilots) // stages) + rows[user, stage]
            _add_row(evidence, user, pilots, row, np.float32(amplitude / noises[row]))
            earlier[user, stage], latest[row], other = latest[row], user, user
            while other >= 0:
                precision[user, other] += amplitude * amplitude / noises[row]
                other = earlier[other, stage]
    return precision, evidence


@inlined
def _add_row(target: Complexes, to: int, source: Complexes, row: int, weight: np.float32) -> None:
    sums, parts = target.view(np.float32), source.view(np.float32)
    for part in range(parts.shape[1]):
        sums[to, part] += weight * parts[row, part]


@kernel
def _summarise(
    channels: Complexes, covariance: Complexes, gram: Complexes, data_noise: float
) -> tuple[Reals, Reals, float]:
    """The errors, powers and dimensions of a `Fit`."""
    errors, powers, trace = np.empty(len(channels), np.float32), row_powers(channels), np.float32(0)
    for user in range(len(channels)):
        errors[user] = covariance[user, user].real
        powers[user] += errors[user]
    left, right = gram.view(np.float32), covariance.view(np.float32)
    for user in range(len(gram)):
        for part in range(left.shape[1]):
            trace += left[user, part] * right[user, part]
    return errors, powers, float(trace) / data_noise

"""The joint LMMSE fit of channels to signals that are known in part.

With S the users' pilots in the sparse part U, and X what is known of their signals in the dense part Y,

    Ĥ = Φ·(S·N⁻¹·U + X*·Y / ν),    Φ = (Γ⁻¹ + S·N⁻¹·Sᵀ + X*·Xᵀ / ν)⁻¹,

where Γ holds the users' powers, N each sparse row's noise, and ν all that is unknown in the dense part.
"""

from typing import NamedTuple

import numpy as np

from rxchain.linalg.algebra import hermitian_inverse, row_powers
from rxchain.linalg.products import product
from txsim import encoder
from txsim._support.arrays import Bits, Complexes, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform


class Fit(NamedTuple):
    """The posterior of K channels."""

    channels: Complexes  # Ĥ (K, M)
    covariance: Complexes  # Φ (K, K), at each antenna
    errors: Reals  # (K,): its diagonal
    powers: Reals  # (K,): the new estimate of Γ
    dimensions: float  # of the dense part, that the fit used up


class DenseTerms(NamedTuple):
    """What the dense part says of the first T users."""

    gram: Complexes  # X*·Xᵀ (T, T)
    correlations: Complexes  # X*·Y (T, M)
    noise_power: float  # ν


def sparse_length(waveform: Waveform) -> int:
    """The rows of a slot that are despread."""
    return waveform.data_start if waveform.groups == 1 else 0


def pilot_amplitude(waveform: Waveform) -> float:
    """What a user with a unit channel adds to each of its despread rows."""
    return (waveform.pilot_length * waveform.pilot_power_ratio) ** 0.5


def dense_signals(
    waveform: Waveform, groups: Indices, rows: Indices, codewords: Bits, trust: Reals | None = None
) -> Complexes:
    """X (K, n): the users' signals in the dense part, with each codeword scaled by its trust."""
    if waveform.groups == 1:
        return encoder.qpsk(codewords) if trust is None else encoder.qpsk(codewords) * trust[:, None]
    signals = encoder.modulate(waveform, rows, codewords, groups)
    if trust is not None:
        signals *= np.where(encoder.interleavers(waveform)[groups] < waveform.data_start, 1, trust[:, None])
    return signals


def fit(
    waveform: Waveform, rows: Indices, powers: Reals, sparse: Complexes, noises: Reals, dense: DenseTerms
) -> Fit:
    """Fit the users with pilots `rows` (K, J) to the sparse part (J·n_p, M), whose rows have `noises`."""
    precision, evidence = _normal_equations(rows, powers, sparse, noises, pilot_amplitude(waveform), *dense)
    covariance = hermitian_inverse(precision, 0.0)
    channels = product(covariance, evidence)
    return Fit(channels, covariance, *_summarise(channels, covariance, dense.gram, dense.noise_power))


def add_pilots(
    waveform: Waveform, sparse: Complexes, rows: Indices, channels: Complexes, scale: float
) -> None:
    """Add `scale` times these users' despread pilots to sparse (J·n_p, M), in place."""
    add_to_rows(sparse, rows, channels, scale * pilot_amplitude(waveform))


@kernel
def add_to_rows(sparse: Complexes, rows: Indices, channels: Complexes, amplitude: float) -> None:
    """`add_pilots`, for other kernels."""
    (count, stages), parts, added = rows.shape, sparse.view(np.float32), channels.view(np.float32)
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(sparse) // stages) + rows[user, stage]
            for part in range(parts.shape[1]):
                parts[row, part] += np.float32(amplitude) * added[user, part]


@kernel
def _normal_equations(
    rows: Indices,
    powers: Reals,
    sparse: Complexes,
    noises: Reals,
    amplitude: float,
    gram: Complexes,
    correlations: Complexes,
    dense_noise: float,
) -> tuple[Complexes, Complexes]:
    """The lower triangle of Φ⁻¹, and what Φ multiplies."""
    (count, stages), dense_weight = rows.shape, np.float32(1 / dense_noise)
    precision = np.zeros((count, count), np.complex64)
    evidence = np.zeros((count, sparse.shape[1]), np.complex64)
    for user in range(len(gram)):
        _add_row(precision, user, gram, user, dense_weight)
        _add_row(evidence, user, correlations, user, dense_weight)
    # Each row's users form a chain, from the latest back.
    latest, earlier = np.full(len(sparse), -1), np.empty((count, stages), np.int64)
    for user in range(count):
        precision[user, user] += 1 / powers[user]
        for stage in range(stages if len(sparse) else 0):
            row = stage * (len(sparse) // stages) + rows[user, stage]
            _add_row(evidence, user, sparse, row, np.float32(amplitude / noises[row]))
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
    channels: Complexes, covariance: Complexes, gram: Complexes, dense_noise: float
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
    return errors, powers, float(trace) / dense_noise

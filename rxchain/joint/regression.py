"""The joint LMMSE fit of channels to signals that are known in part.

With S the users' pilots in the sparse part U, and X what is known of their signals in the dense part Y,

    Ĥ = Φ·(S·N⁻¹·U + X*·Y / ν),    Φ = (Γ⁻¹ + S·N⁻¹·Sᵀ + X*·Xᵀ / ν)⁻¹,

where Γ holds the users' powers, N each sparse row's noise, and ν all that is unknown in the dense part.
"""

from typing import NamedTuple

import numpy as np

from rxchain.joint.algebra import hermitian_inverse, row_powers
from rxchain.products import product
from txsim import encoder
from txsim.arrays import Bits, Complexes, Indices, Reals
from txsim.compiled import kernel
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
    count, known = len(rows), len(dense.gram)
    precision, evidence = (
        np.zeros((count, count), np.complex64),
        np.zeros((count, sparse.shape[1]), np.complex64),
    )
    if known:
        np.multiply(dense.gram, 1 / dense.noise_power, out=precision[:known, :known])
        np.multiply(dense.correlations, 1 / dense.noise_power, out=evidence[:known])
    if len(sparse):
        amplitude = np.float32(pilot_amplitude(waveform))
        _add_pilot_terms(
            precision, evidence.view(np.float32), rows, sparse.view(np.float32), noises, amplitude
        )
    precision.reshape(-1)[:: count + 1] += 1 / powers
    covariance = hermitian_inverse(precision)
    channels, errors = product(covariance, evidence), covariance.diagonal().real.copy()
    dimensions = float(np.vdot(dense.gram, covariance[:known, :known]).real) / dense.noise_power
    return Fit(channels, covariance, errors, row_powers(channels) + errors, dimensions)


def add_pilots(
    waveform: Waveform, sparse: Complexes, rows: Indices, channels: Complexes, scale: float
) -> None:
    """Add `scale` times these users' despread pilots to sparse (J·n_p, M), in place."""
    amplitude = np.float32(scale * pilot_amplitude(waveform))
    _add_to_rows(sparse.view(np.float32), rows, channels.view(np.float32), amplitude)


@kernel
def _add_pilot_terms(
    precision: Complexes, evidence: Reals, rows: Indices, sparse: Reals, noises: Reals, amplitude: np.float32
) -> None:
    count, stages = rows.shape
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(sparse) // stages) + rows[user, stage]
            weight = amplitude / noises[row]
            for part in range(sparse.shape[1]):
                evidence[user, part] += weight * sparse[row, part]
            for other in range(count):
                if rows[other, stage] == rows[user, stage]:
                    precision[user, other] += weight * amplitude


@kernel
def _add_to_rows(sparse: Reals, rows: Indices, channels: Reals, amplitude: np.float32) -> None:
    count, stages = rows.shape
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(sparse) // stages) + rows[user, stage]
            for part in range(sparse.shape[1]):
                sparse[row, part] += amplitude * channels[user, part]

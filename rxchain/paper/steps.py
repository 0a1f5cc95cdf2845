"""The equations of the paper's receiver. Samples are (time, antennas), channels (users, antennas)."""

from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import gammainccinv

from rxchain.layout import soft_bits
from txsim._support.arrays import Complexes, Indices, Reals


def detect_pilots(despread: Complexes, noise_power: float, false_alarm_rate: float) -> Indices:
    """The Neyman-Pearson test: the rows of u (n_p, M) with ‖u‖² ≥ ½·σ²·Γ⁻¹_2M(1 − γ)."""
    threshold = noise_power * _unit_threshold(despread.shape[1], false_alarm_rate)
    return np.flatnonzero(np.vecdot(despread, despread).real >= threshold)


def maximum_ratio_llrs(data: Complexes, channels: Complexes, data_power: float, noise_power: float) -> Reals:
    """LLRs (K, 2·n_c) of v̂ = ĥᴴ·Y_c, taking the other detected users for Gaussian noise."""
    overlaps = np.abs(channels.conj() @ channels.T)
    gains = overlaps.diagonal().copy()
    np.fill_diagonal(overlaps, 0)
    variances = data_power * np.vecdot(overlaps, overlaps) + noise_power * gains
    return soft_bits(channels * (2 * (2 * data_power) ** 0.5 * gains / variances)[:, None], data)


def mmse_llrs(data: Complexes, channels: Complexes, data_power: float, noise_power: float) -> Reals:
    """IISD step 1: LLRs (K, 2·n_c) of v̂ = ĥᴴ·R⁻¹·Y_c, with R = σ²·I + P_c·Σ ĥ·ĥᴴ."""
    precise = channels.astype(np.complex128)
    combiners = _solve_ridge(data_power * precise.T @ precise.conj(), noise_power, precise.T).T
    errors = np.maximum(1 - data_power * np.vecdot(combiners, precise).real, 1e-9)
    return soft_bits(combiners * (2 * (2 * data_power) ** 0.5 / errors)[:, None], data)


def fit_channels(samples: Complexes, signals: Complexes, noise_power: float = 0.0) -> Complexes:
    """Ĥ (K, M) for samples ≈ signalsᵀ·Ĥ: MMSE, or least squares at zero noise power.

    The paper's MMSE inverse is L × L; by the push-through identity this K × K one equals it.
    """
    conjugates = signals.conj()
    return _solve_ridge(conjugates @ signals.T, noise_power, conjugates @ samples).astype(np.complex64)


def most_similar_rows(despread: Complexes, channels: Complexes) -> Indices:
    """IISD step 3: for each channel, the row s of u (n_p, M) with the largest |ĥᴴ·s|² / ‖s‖²."""
    lengths = np.maximum(np.linalg.norm(despread, axis=1), np.finfo(np.float32).tiny)
    return np.argmax(np.abs(channels.conj() @ despread.T) / lengths, axis=1)


@cache
def _unit_threshold(antennas: int, false_alarm_rate: float) -> float:
    return float(gammainccinv(antennas, false_alarm_rate))


def _solve_ridge(gram: Complexes, ridge: float, right: Complexes) -> Complexes:
    # The floor covers single-precision rounding, so that dependent signals still give a solution.
    ridge = max(ridge, 1e-5 * float(gram.diagonal().real.max()))
    factor = cho_factor(gram + ridge * np.eye(len(gram)), check_finite=False)
    return cho_solve(factor, right, check_finite=False)

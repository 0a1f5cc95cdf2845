"""The joint LMMSE fit of channels to signals that are known in part.

With S the users' signals in the pilot part U, and X what is known of their signals in the data part Y,

    Ĥ = Φ·(S*·N⁻¹·U + X*·Y / ν),    Φ = (Γ⁻¹ + S*·N⁻¹·Sᵀ + X*·Xᵀ / ν)⁻¹,

where Γ holds the users' powers, N each pilot row's noise, and ν all that is unknown in the data part.
"""

from typing import NamedTuple

import numpy as np

from rxchain.joint.constants import ROUGH_FIT_BELOW, ROUGH_FIT_FROM
from rxchain.joint.model import pilot_amplitude
from rxchain.linalg.algebra import hermitian_inverse, rough_inverse, total
from rxchain.linalg.products import PLAIN, ROUGH, product, times
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Complexes, IndexRows, Indices, Reals
from txsim._support.compiled import inlined, linked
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

    gram: Complexes  # X*·Xᵀ (T, T); a fit reads only its lower triangle
    correlations: Complexes  # X*·Y (T, M)
    noise_power: float  # ν


def terms_of(signals: Complexes, rows: Complexes, noise_power: float) -> Terms:
    """For signals (T, n) in the rows (n, M)."""
    gram = product(signals, signals, transpose="right", conjugate="left", rough=True)
    return Terms(gram, product(signals, rows, conjugate="left", rough=True), noise_power)


def fit(powers: Reals, *parts: Terms) -> Fit:
    """Fit users to the parts of a slot. The dimensions are those of the last."""
    precision = np.diag(1 / powers).astype(np.complex64)
    evidence = np.zeros((len(powers), parts[0].correlations.shape[1]), np.complex64)
    for gram, correlations, noise_power in parts:
        precision[: len(gram), : len(gram)] += gram * (1 / noise_power)
        evidence[: len(gram)] += correlations * (1 / noise_power)
    return _solve(precision, evidence, parts[-1], False)


def add_pilots(
    waveform: Waveform, pilots: Complexes, rows: Indices, channels: Complexes, scale: float
) -> None:
    """Add `scale` times these users' despread pilots to pilots (J·n_p, M), in place."""
    add_to_rows(pilots, rows, channels, scale * pilot_amplitude(waveform))


@linked
def add_to_rows(pilots: Complexes, rows: IndexRows, channels: Complexes, amplitude: float) -> None:
    """`add_pilots`, for other kernels."""
    count, stages = rows.shape
    for user in range(count):
        for stage in range(stages):
            row = pilots[stage * (len(pilots) // stages) + rows[user, stage]]
            mix(row, 1, row, amplitude, channels[user])


@linked
def fit_despread(
    rows: IndexRows,
    powers: Reals,
    pilots: Complexes,
    row_noise: Reals,
    noise_power: float,
    amplitude: float,
    data: Terms,
    coupled: int,
) -> Fit:
    """`fit` for users with `rows` (K, J) in despread pilots (J·n_p, M), whose noise is σ² times `row_noise`.

    The covariance is that of the first `coupled` users, who include all those in the data's terms. The others
    touch only the few who share their rows, so it costs little to eliminate them first.
    """
    (count, stages), antennas = rows.shape, pilots.shape[1]
    precision, evidence = np.zeros((count, count), np.float32), np.zeros((count, antennas), np.complex64)
    # Each row's users form a chain, from the latest back.
    latest, earlier = np.zeros(len(pilots), np.int64), np.empty((count, stages), np.int64)
    for user in range(count):
        precision[user, user] = 1 / powers[user]
        for stage in range(stages):
            row = stage * (len(pilots) // stages) + rows[user, stage]
            weight = amplitude / (noise_power * row_noise[row])
            mix(evidence[user], 1, evidence[user], weight, pilots[row])
            earlier[user, stage], latest[row], other = latest[row] - 1, user + 1, user
            while other >= 0:
                precision[other, user] = precision[user, other] = precision[user, other] + amplitude * weight
                other = earlier[other, stage]
    for user in range(coupled, count):
        _eliminate(precision, evidence, user, 1 / powers[user])

    coupling = np.empty((coupled, coupled), np.complex64)
    for user in range(coupled):
        for other in range(user + 1):
            coupling[user, other] = precision[user, other]
        if user < len(data.gram):
            mix(coupling[user, : user + 1], 1, coupling[user], 1 / data.noise_power, data.gram[user])
            mix(evidence[user], 1, evidence[user], 1 / data.noise_power, data.correlations[user])
    rough = coupled >= ROUGH_FIT_FROM and total(powers) < ROUGH_FIT_BELOW * noise_power
    first = _solve(coupling, evidence[:coupled], data, rough)

    channels, errors, new_powers = evidence, np.empty(count, np.float32), np.empty(count, np.float32)
    for user in range(count):
        if user < coupled:
            mix(channels[user], 1, first.channels[user], 0, first.channels[user])
        errors[user] = first.errors[user] if user < coupled else -precision[user, user]
        for other in range(0 if user < coupled else coupled):
            if precision[user, other]:
                mix(channels[user], 1, channels[user], -precision[user, other], channels[other])
                errors[user] += precision[user, other] ** 2 * errors[other]  # as if those were independent
        new_powers[user] = inner(channels[user], channels[user]) / antennas + errors[user]
    return Fit(channels, first.covariance, errors, new_powers, first.dimensions)


@inlined
def _eliminate(precision: Reals, evidence: Complexes, user: int, least_pivot: float) -> None:
    """One symmetric Gauss-Jordan sweep. It leaves minus the user's variance on the diagonal."""
    own, scale = precision[user], 1 / max(precision[user, user], least_pivot)
    for other in range(len(own)):
        if own[other] and other != user:
            share = own[other] * scale
            mix(precision[other], 1, precision[other], -share, own)
            mix(evidence[other], 1, evidence[other], -share, evidence[user])
            precision[other, user] = share
    mix(own, scale, own, 0, own)
    mix(evidence[user], scale, evidence[user], 0, evidence[user])
    own[user] = -scale


@linked
def _solve(precision: Complexes, evidence: Complexes, last: Terms, rough: bool) -> Fit:
    """From the lower triangle of Φ⁻¹, and what Φ multiplies."""
    covariance = rough_inverse(precision) if rough else hermitian_inverse(precision, 0.0)
    channels = times(covariance, evidence, ROUGH if rough else PLAIN, 1.0)
    errors, powers, trace = np.empty(len(channels), np.float32), np.empty(len(channels), np.float32), 0.0
    for user in range(len(channels)):
        errors[user] = covariance[user, user].real
        powers[user] = inner(channels[user], channels[user]) / channels.shape[1] + errors[user]
    for user in range(len(last.gram)):
        trace += (
            2 * inner(last.gram[user, :user], covariance[user]) + last.gram[user, user].real * errors[user]
        )
    return Fit(channels, covariance, errors, powers, trace / last.noise_power)

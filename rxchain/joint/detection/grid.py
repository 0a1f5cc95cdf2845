"""Detection of users with their own offsets: the pilots are despread at each point of a grid of offsets.

A user shows at many points, since a shifted Hadamard row resembles other rows, but always with the same
channel vector. So the best peak in each direction is kept, and a joint fit drops those that others explain.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rxchain.joint.cancellation.canceller import data_residual
from rxchain.joint.constants import (
    CARRIER_STEPS,
    CARRIERS_IN_A_BAND,
    COLOURED,
    SAME_DIRECTION,
    SEARCH_AGAIN_BELOW,
    STRONGEST_ROWS,
    TIMING_STEPS,
)
from rxchain.joint.covariance import effective_dimensions, sample_covariance
from rxchain.joint.decoding import schedule
from rxchain.joint.detection.noise import least_snr
from rxchain.joint.detection.peaks import Pilots, best_in_each_direction, pair_rows
from rxchain.joint.model import CARRIER, TIMING, SignalModel, pilot_amplitude
from rxchain.joint.regression import Fit, fit, terms_of
from rxchain.joint.state import Candidates, JointState, new_candidates
from rxchain.layout import send_times
from rxchain.linalg.algebra import power, row_powers
from rxchain.linalg.hadamard import MOST_RUNS, despread
from rxchain.linalg.products import product, subtract
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim.encoder import scrambler
from txsim.waveform import Waveform
from txsim.window import OffsetRange


class Grid(NamedTuple):
    """The offsets that are searched."""

    carriers: Reals
    timings: Reals
    most_turn: float  # radians from one stage to the next, for a user at the edge of a carrier's cell

    @property
    def points(self) -> int:
        return len(self.carriers) * len(self.timings)


class Peaks(NamedTuple):
    """Sets of rows, one from each stage, that may be a user's."""

    groups: Indices
    rows: Indices  # (P, J)
    offsets: Reals  # (P, 2)
    snrs: Reals  # in one row
    directions: Complexes  # (P, M)


@lru_cache(maxsize=8)
def grid_of(waveform: Waveform, ranges: OffsetRange) -> Grid:
    """Interleaved stages are sent at the same times, so no carrier turns one against another."""
    interleaved = waveform.groups > 1
    step = 1 / (CARRIER_STEPS * (waveform.slot_length if interleaved else waveform.pilot_length))
    count, each_side = math.ceil(2 * ranges.carrier / step - 0.2) or 1, round(ranges.timing * TIMING_STEPS)
    half_cell = min(0.7 * step, ranges.carrier + 0.1 * step)
    return Grid(
        (np.arange(count) - (count - 1) / 2) * step,
        np.arange(-each_side, each_side + 1) / TIMING_STEPS,
        0.0 if interleaved else 2 * np.pi * half_cell * waveform.pilot_length,
    )


def pilot_rows(model: SignalModel, state: JointState) -> Complexes:
    """The rows that hold the pilots, without the accepted users."""
    return data_residual(model, state) if model.interleaved else state.pilots


def without_candidates(model: SignalModel, state: JointState) -> tuple[Complexes, Complexes]:
    """Those rows without the candidates too, and the candidates' signals there."""
    users, rows = state.candidates, pilot_rows(model, state)
    signals = model.signals(users, users.weights, model.pilot_span)
    return (subtract(rows, signals, users.channels, 1.0)[0] if len(signals) else rows), signals


def pilots_on_grid(model: SignalModel, rows: Complexes, group: int) -> Pilots:
    """A group's pilots among rows (n, columns), for the kernels to despread at each point."""
    waveform, grid = model.waveform, grid_of(model.waveform, model.window.offsets)
    places, *phasors = _places_and_phasors(waveform, model.window.offsets, group)
    first, count = model.window.margin + grid.timings[0], int(places.max()) + len(grid.timings)
    outputs = model.matched(rows, first, 1 / TIMING_STEPS, count)
    return Pilots(outputs, places, len(grid.timings), *phasors)


@lru_cache(maxsize=32)
def _places_and_phasors(
    waveform: Waveform, ranges: OffsetRange, group: int
) -> tuple[Indices, Complexes, Complexes]:
    """See `Pilots`. Interleaved symbols form no runs in time, so each carrier is then a band of its own."""
    times = send_times(waveform)[group, : waveform.data_start].reshape(waveform.pilot_stages, -1)
    carriers, has_runs = grid_of(waveform, ranges).carriers, waveform.groups == 1
    width = math.ceil(len(carriers) / math.ceil(len(carriers) / CARRIERS_IN_A_BAND)) if has_runs else 1
    centres = np.array([carriers[first : first + width].mean() for first in range(0, len(carriers), width)])
    ramps = np.exp(-2j * np.pi * centres[:, None, None] * times) * scrambler(waveform)[times].conj()
    middles = times.reshape(len(times), min(MOST_RUNS, waveform.pilot_length), -1).mean(axis=2)
    rests = carriers - centres.repeat(width)[: len(carriers)]
    turns = np.exp(-2j * np.pi * rests[:, None, None] * middles)
    return TIMING_STEPS * times, ramps.astype(np.complex64), turns.astype(np.complex64)


def detect(model: SignalModel, state: JointState) -> None:
    """Add the users whose pilots the candidates leave, and drop the candidates that are not needed."""
    waveform, grid = model.waveform, grid_of(model.waveform, model.window.offsets)
    residual, signals = without_candidates(model, state)
    # Only a residual that has become cleaner can show more.
    if power(residual) > SEARCH_AGAIN_BELOW * state.searched_power and (state.searched or state.stalls != 1):
        return
    state.searched, state.searched_power = True, power(residual)
    noise_power = max(model.power(residual), state.least_noise_power)
    hypotheses = waveform.groups * grid.points * float(waveform.pilot_length) ** waveform.pilot_stages
    threshold = math.log(hypotheses)
    white = _whitened(model, residual, noise_power)
    found = [_search(model, white, group, threshold) for group in range(waveform.groups)]
    peaks = Peaks._make(np.concatenate(column) for column in zip(*found, strict=True))
    room = max(round(0.6 * waveform.data_start) - len(state.candidates), 0)
    order = np.argsort(-peaks.snrs)
    best = order[best_in_each_direction(peaks.directions[order], min(SAME_DIRECTION / state.antennas, 0.6))][
        :room
    ]
    users = state.candidates
    if len(best):
        powers = (peaks.snrs[best] * noise_power / pilot_amplitude(waveform) ** 2).astype(np.float32)
        new = new_candidates(model, state.antennas, peaks.groups[best], peaks.rows[best], powers)
        new.offsets = peaks.offsets[best].astype(np.float32)
        signals = np.concatenate([signals, model.signals(new, new.weights, model.pilot_span)])
        users += new
    if not len(users):
        return
    rows = pilot_rows(model, state)
    terms = terms_of(signals, rows, noise_power)
    result = fit(users.powers, terms)
    kept, channels = _prune(
        result, users.powers, users.weights == 1, least_snr(threshold - 2, state.antennas)
    )
    explained = float(np.vdot(channels, 2 * terms.correlations - product(terms.gram, channels)).real)
    if not model.interleaved:
        # What the new candidates explain was taken for noise until now.
        gained = (explained - power(rows) * rows.size + power(residual) * rows.size) / state.antennas
        used = min((int(kept.sum()) - len(state.candidates)) / waveform.data_start, 0.5)
        left = (1 - gained / (noise_power * len(rows) / model.rate)) / (1 - used)
        state.noise_power = max(state.noise_power * min(max(left, 0.02), 1), state.least_noise_power)
    # The channel of a candidate with a tentative decision is known better than its pilots tell.
    users.channels = np.where(users.weights[:, None] > 0, users.channels, channels)
    strong = row_powers(channels) > schedule.least_power(model, state)
    state.candidates = users[kept & strong | (users.weights == 1)]


def likeliest_rows(model: SignalModel, state: JointState, users: Candidates, channels: Complexes) -> Indices:
    """The rows (K, J) that are most like these channels, at each user's own offsets."""
    waveform = model.waveform
    streams = product(channels, pilot_rows(model, state), transpose="right", conjugate="left")
    rows = np.empty_like(users.rows)
    for user, (stream, group, offsets) in enumerate(zip(streams, users.groups, users.offsets, strict=True)):
        times = send_times(waveform)[group, : waveform.data_start]
        symbols = model.matched(stream[:, None], model.window.margin + offsets[TIMING], 1, times.max() + 1)
        ramp = np.exp(-2j * np.pi * offsets[CARRIER] * times) * scrambler(waveform)[times].conj()
        pilots = despread((symbols[times] * ramp[:, None]).astype(np.complex64), waveform.pilot_length)
        rows[user] = np.abs(pilots).reshape(waveform.pilot_stages, -1).argmax(axis=1)
    return rows


def _whitened(model: SignalModel, residual: Complexes, noise_power: float) -> Complexes:
    """The residual at unit power. Where a few directions dominate, they would hide the users in others."""
    antennas = residual.shape[1]
    if effective_dimensions(residual) > COLOURED * antennas:
        return residual * noise_power**-0.5
    symbols = model.symbol_spaced(residual)
    shape = sample_covariance(symbols, len(symbols) * noise_power)
    loaded = shape.astype(complex) + (1e-3 + antennas / len(symbols)) * np.eye(antennas)
    whitener = solve_triangular(np.linalg.cholesky(loaded), np.eye(antennas), lower=True).conj().T
    gain = np.vdot(whitener, shape @ whitener).real / antennas * noise_power
    return product(residual, whitener, scale=(gain + 1e-30) ** -0.5)


def _search(model: SignalModel, residual: Complexes, group: int, threshold: float) -> Peaks:
    """Join each of the first stage's strongest rows to its likeliest partners, at every point."""
    waveform, grid = model.waveform, grid_of(model.waveform, model.window.offsets)
    stages, antennas = waveform.pilot_stages, residual.shape[1]
    count = min(max(STRONGEST_ROWS, 2 * waveform.pilot_length // grid.points), waveform.pilot_length)
    least = least_snr(threshold, antennas) / stages
    pilots = pilots_on_grid(model, residual, group)
    rows, points, turns, snrs, directions = pair_rows(pilots, count, least, grid.most_turn)
    timing, carrier = np.divmod(points, len(grid.carriers))
    carriers = grid.carriers[carrier] + turns / (2 * np.pi * waveform.pilot_length)
    offsets = np.stack([carriers, grid.timings[timing]], axis=1)
    return Peaks(np.full(len(rows), group), rows, offsets, snrs, directions)


def _prune(result: Fit, powers: Reals, spared: Flags, least: float) -> tuple[Flags, Complexes]:
    """Drop the user that adds least to the others, until all are needed: who is kept, and the channels."""
    channels, covariance, kept = result.channels, result.covariance, np.ones(len(powers), bool)
    while True:
        errors = np.maximum(covariance.diagonal().real, 1e-6 * result.errors)
        # The SNR of what the slot says of each channel, with that channel's own prior taken out.
        snrs = row_powers(channels) / (errors * np.maximum(1 - errors / powers, 1e-3)) - 1
        snrs[spared | ~kept] = np.inf
        if snrs[worst := snrs.argmin()] > least:
            return kept, channels
        share = covariance[:, worst, None] / errors[worst]
        channels, covariance = channels - share * channels[worst], covariance - share * covariance[worst]
        kept[worst] = False

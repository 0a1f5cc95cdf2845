"""The further paths of users, and the rows of a window that the model does not describe.

One path leaves a cancellation residue if a user's channel is spread in delay or moves within the slot. The
residue of a strong user buries weak ones, and is so like a codeword that it breeds false messages.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rxchain.joint.constants import MOST_PATHS, PATH_DELAYS, PATH_SHIFTS, RESIDUE_LEVEL, SIGNIFICANT_PATH
from rxchain.joint.decoding import schedule
from rxchain.joint.detection import grid
from rxchain.joint.detection.noise import least_snr
from rxchain.joint.model import CARRIER, SYMBOLS, TIMING, SignalModel
from rxchain.joint.state import JointState, UserTable
from rxchain.linalg.algebra import hermitian_inverse, row_powers, total
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim._support.compiled import linked
from txsim.waveform import Waveform
from txsim.window import OffsetRange

LEAST_ROW_WEIGHT = 1e-2
# Pilots with a gap are no longer orthogonal, so synchronous users are then sought as if they had offsets.
WINDOW_WITH_GAP = replace(SYMBOLS, offsets=OffsetRange(timing=0.1))
_SHORTEST_GAP = 8  # rows; a coarse converter gives shorter runs of zeros by chance
_PATHS_AT_ONCE = 8  # for one user
_SYMBOLS_OFF_THEIR_PEAKS = replace(SYMBOLS, offsets=OffsetRange(timing=max(PATH_DELAYS)))


@linked
def has_new_strong_users(model: SignalModel, state: JointState) -> bool:
    """Whether candidates may be the residue of users whose further paths have not been sought."""
    return len(state.candidates) > 0 and total(strong_users(model, state)) > state.paths_sought


@linked
def strong_users(model: SignalModel, state: JointState) -> Flags:
    """Those of the accepted whose residue could matter."""
    powers, least = state.accepted.powers, schedule.least_power(model, state) / RESIDUE_LEVEL
    strong = np.empty(len(powers), np.bool_)
    for user in range(len(powers)):
        strong[user] = powers[user] > least or (state.misfit and model.has_offsets)
    return strong


def without_further_paths(
    model: SignalModel, samples: Complexes, users: UserTable, chosen: Flags
) -> Complexes:
    """The samples without the further paths of the chosen users, or the same array if none has any."""
    if not model.has_offsets:
        model = SignalModel(model.waveform, _SYMBOLS_OFF_THEIR_PEAKS)
    signals = model.signals(users)
    residual = model.to_parts(samples) - product(signals, users.channels, transpose="left")
    # The pilots would not tell a path from another user who chose the same ones.
    data = residual[model.data_part]
    least = model.power(data) * (1 + least_snr(SIGNIFICANT_PATH, samples.shape[1]))
    paths, taken = [], []
    for shift in _shifts(model.waveform):
        path = users.common()[chosen]
        path.offsets += shift
        paths.append(path)
        taken.append(row_powers(product(model.data_signals(path), data, conjugate="left", rough=True)))
    strengths = np.array(taken) / model.data_symbols
    ranks = np.argsort(np.argsort(-strengths, axis=0), axis=0)
    strengths = np.where(ranks < _PATHS_AT_ONCE, strengths, 0).ravel()
    best = np.argsort(-strengths)[: int(MOST_PATHS * model.waveform.slot_length)]
    best = best[strengths[best] > least]
    if not len(best):
        return samples
    further = model.signals(sum(paths[1:], paths[0])[best])
    basis = np.concatenate([further, signals])
    gram = product(basis, basis, transpose="right", conjugate="left")
    gram.reshape(-1)[:: len(gram) + 1] *= 1.0001  # dependent paths must not make it singular
    channels = product(
        hermitian_inverse(gram, 0.0)[: len(further)], product(basis, residual, conjugate="left")
    )
    return samples - model.to_samples(product(further, channels, transpose="left"))


def second_paths(
    model: SignalModel, state: JointState, owners: Indices
) -> Iterator[tuple[int, float, Complexes]]:
    """The candidates whose pilots show a second path: each with its further delay and its channel."""
    users, delays = state.candidates, np.concatenate([PATH_DELAYS, np.negative(PATH_DELAYS)])
    residual, signals = grid.without_candidates(model, state)
    probes, probed = users.common()[np.repeat(owners, len(delays))], np.repeat(owners, len(delays))
    probes.offsets[:, TIMING] += np.tile(delays, len(owners))
    pilots = model.signals(probes, np.zeros(len(probes), np.float32), model.pilot_span)
    # The detector may have taken the path for a user of its own.
    twins = (probes.rows[:, None] == users.rows).all(axis=2) & (probed[:, None] != np.arange(len(users)))
    vectors = product(pilots, residual, conjugate="left", rough=True)
    vectors += product(
        product(pilots, signals, transpose="right", conjugate="left", rough=True) * twins, users.channels
    )
    energy = model.waveform.data_start * model.waveform.pilot_power_ratio
    snrs = (row_powers(vectors) / (energy * model.power(residual)) - 1).reshape(len(owners), -1)
    for index, best in enumerate(snrs.argmax(axis=1)):
        if (snr := float(snrs[index, best])) > least_snr(SIGNIFICANT_PATH / 2, state.antennas):
            yield (
                owners[index],
                delays[best],
                vectors[index * len(delays) + best] * (snr / (1 + snr) / energy),
            )


def _shifts(waveform: Waveform) -> Reals:
    """From a user's main path to each that is tried: (paths, 2)."""
    shifts = np.zeros((len(PATH_SHIFTS) + len(PATH_DELAYS), 2), np.float32)
    shifts[: len(PATH_SHIFTS), CARRIER] = np.divide(PATH_SHIFTS, waveform.slot_length)
    shifts[len(PATH_SHIFTS) :, TIMING] = PATH_DELAYS
    return np.concatenate([shifts, -shifts])


def gap_weights(samples: Complexes) -> Reals | None:
    """Weights that leave out the runs of zeros which stand for lost samples, if there are any."""
    if _zeros_at_first_antenna(samples) < _SHORTEST_GAP:
        return None
    run = np.ones(_SHORTEST_GAP)
    lost = np.convolve(np.convolve(samples.any(axis=1), run, "valid") == 0, run) > 0
    return np.where(lost, LEAST_ROW_WEIGHT, np.float32(1)) if lost.any() and not lost.all() else None


@linked
def _zeros_at_first_antenna(samples: Complexes) -> int:
    count = 0
    for row in range(len(samples)):
        count += samples[row, 0] == 0
    return count


def row_weights(model: SignalModel, residual: Complexes) -> Reals | None:
    """Weights that even out a residual (rows, M) where it is far above its usual power, if it is anywhere.

    That happens at a window's ends, which hold the users of the neighbouring slots, and under a burst.
    """
    span = max(round(24 / residual.shape[1]), 3)
    padded = np.pad(row_powers(residual), (span // 2, (span - 1) // 2), "symmetric")
    powers = np.convolve(padded, np.full(span, 1 / span, np.float32), "valid")
    usual = np.empty_like(powers)
    for part in model.pilot_part, model.data_part:
        usual[part] = np.median(powers[part]) if part.stop else 0
    disturbed = powers > 3 * usual + 1e-30
    if np.sum(powers[disturbed]) < 0.1 * np.sum(usual):
        return None
    weights = np.where(
        disturbed, np.maximum(np.sqrt(usual / (powers + 1e-30)), LEAST_ROW_WEIGHT), np.float32(1)
    )
    return weights if model.row_weights is None else np.minimum(weights, model.row_weights)

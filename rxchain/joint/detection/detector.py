"""The detector: candidates from the pilots that the accepted users leave."""

import numpy as np

from rxchain.joint.cancellation.canceller import data_residual
from rxchain.joint.constants import FINDS_FEW, MANY, MISSES_SOME, RELAXATION_WHILE_EMPTY
from rxchain.joint.covariance import effective_dimensions
from rxchain.joint.decoding import schedule
from rxchain.joint.detection import grid
from rxchain.joint.detection.association import associate
from rxchain.joint.detection.noise import noise_floor, quiet_rows
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import add_pilots
from rxchain.joint.state import Candidates, JointState, new_candidates, same_pilots
from rxchain.layout import deinterleave, descramble
from rxchain.linalg.algebra import indices, row_powers
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, IndexRows, Indices, Reals
from txsim._support.compiled import inlined, linked


def detect(model: SignalModel, state: JointState) -> None:
    """Search the residual anew. A candidate that is found again keeps what is known of it."""
    if model.orthogonal:
        _detect_despread(model, state)
    elif model.has_offsets:
        grid.detect(model, state)
    # Groups disturb each other's pilots, so the candidates' estimates make a second search worthwhile.
    elif not state.searched or state.stalls <= 1:
        _detect_groups(model, state)


@linked
def _detect_despread(model: SignalModel, state: JointState) -> None:
    if state.searched or (not state.stalls and len(state.candidates) > MANY):
        return
    rows, powers = _search(model, state, state.pilots, state.noise_power, state.antennas)
    _renew(state, new_candidates(model, state.antennas, np.zeros(len(rows), np.int64), rows, powers))


def _detect_groups(model: SignalModel, state: JointState) -> None:
    dimensions, searches = max(1, round(effective_dimensions(data_residual(model, state)))), []
    for pilots in _pilots_by_group(model, state):
        noise_power = noise_floor(pilots, state.row_noise, *quiet_rows(dimensions))
        searches.append(_search(model, state, pilots, max(noise_power, state.least_noise_power), dimensions))
    rows, powers = (np.concatenate(column) for column in zip(*searches, strict=True))
    groups = np.repeat(np.arange(len(searches)), [len(found) for found, _ in searches])
    _renew(state, new_candidates(model, state.antennas, groups, rows, powers))


@linked
def _renew(state: JointState, found: Candidates) -> None:
    """Keep the candidates that were found again or have passed their CRC, and add the finds that are new."""
    earlier, state.searched = state.candidates, True
    kept, new = np.empty(len(earlier), np.bool_), np.empty(len(found), np.bool_)
    new.fill(True)
    earlier_rows, rows = earlier.rows, found.rows
    for user in range(len(kept)):
        kept[user] = earlier.weights[user] == 1
        for find in range(len(new)):
            if rows[find, 0] == earlier_rows[user, 0] and _are_same(earlier, user, found, find):
                kept[user], new[find] = True, False
    state.candidates = earlier[indices(kept)] + found[indices(new)] if len(earlier) else found


@inlined
def _are_same(users: Candidates, user: int, others: Candidates, other: int) -> bool:
    return same_pilots(users.rows, user, others.rows, other) and users.groups[user] == others.groups[other]


def likeliest_rows(model: SignalModel, state: JointState, users: Candidates) -> Indices:
    """For each of these users' codewords, the rows (K, J) that are most like the channel which it implies."""
    channels = model.data_signals(users).conj() @ data_residual(model, state)
    if model.has_offsets:
        return grid.likeliest_rows(model, state, users, channels)
    pilots = _pilots_by_group(model, state)
    likeness = [
        (pilots[group] @ channel.conj()).real / np.sqrt(row_powers(pilots[group]) + state.least_noise_power)
        for group, channel in zip(users.groups, channels, strict=True)
    ]
    return np.reshape(likeness, (*users.rows.shape, -1)).argmax(axis=2)


@linked
def _search(
    model: SignalModel, state: JointState, pilots: Complexes, noise_power: float, dimensions: int
) -> tuple[IndexRows, Reals]:
    """Rows and powers of one group's users, but for those too weak to decode even on their own."""
    unit = noise_power / model.pilot_amplitude**2  # the power that gives an SNR of 1 in a row
    # At an SNR s the pilots give the share J·s / (1 + J·s) of a channel, and that share has to be enough.
    enough, stages = (
        schedule.least_power(model, state) / unit if model.orthogonal else 0.0,
        model.pilot_stages,
    )
    least = enough / 2 + np.sqrt(enough**2 / 4 + enough / stages)
    rows, snrs = associate(pilots, stages, noise_power, state.row_noise, dimensions, least, 0.0)
    # With little energy in its pilots, a waveform can carry users that the usual search does not find.
    relaxation = min(FINDS_FEW - least * np.sqrt(dimensions), 1.0) * state.effort
    may_hide_users = model.orthogonal and relaxation > 0
    if may_hide_users and _are_weak(snrs, state.accepted.powers, unit, MISSES_SOME / np.sqrt(dimensions)):
        relaxation *= 1 if len(state.accepted) else RELAXATION_WHILE_EMPTY
        rows, snrs = associate(pilots, stages, noise_power, state.row_noise, dimensions, least, relaxation)
    for user in range(len(snrs)):
        snrs[user] *= unit
    return rows, snrs


@inlined
def _are_weak(snrs: Reals, powers: Reals, unit: float, least_snr: float) -> bool:
    """Whether over a quarter of the users found so far are so weak that others were probably missed."""
    weak = 0
    for snr in snrs:
        weak += snr < least_snr
    for power in powers:
        weak += power < least_snr * unit
    return weak > (len(snrs) + len(powers)) // 4 or not len(snrs) + len(powers)


def _pilots_by_group(model: SignalModel, state: JointState) -> list[Complexes]:
    """Each group's despread pilots (J·n_p, M), without all that is known of the other users."""
    if model.orthogonal:
        return [state.pilots]
    waveform, users = model.waveform, state.candidates
    fitted = product(model.data_signals(users, users.weights), users.channels, transpose="left")
    unknown = descramble(waveform, data_residual(model, state) - fitted)
    views = []
    for group in range(waveform.groups):
        pilots = despread(
            deinterleave(waveform, unknown, group, 0, waveform.data_start), waveform.pilot_length
        )
        own = users.groups == group
        add_pilots(waveform, pilots, users.rows[own], users.channels[own], 1)
        views.append(pilots)
    return views

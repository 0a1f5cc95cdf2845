"""The detector: candidates from the pilots that the accepted users leave."""

from functools import partial

import numpy as np

from rxchain.joint.cancellation import data_residual
from rxchain.joint.constants import FINDS_FEW, MANY, MISSES_SOME, RELAXATION_WHILE_EMPTY
from rxchain.joint.covariance import effective_dimensions
from rxchain.joint.decoding import schedule
from rxchain.joint.detection import grid
from rxchain.joint.detection.association import associate
from rxchain.joint.detection.noise import noise_floor
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import add_pilots
from rxchain.joint.state import Candidates, JointState
from rxchain.layout import deinterleave, descramble
from rxchain.linalg.algebra import row_powers
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.compiled import kernel


def detect(model: SignalModel, state: JointState) -> None:
    """Search the residual anew. A candidate that is found again keeps what is known of it."""
    if model.has_offsets:
        grid.detect(model, state)
        return
    if not _is_worth_searching(model, state):
        return
    state.searched = True
    waveform, earlier = model.waveform, state.candidates
    searches = [_search(model, state, pilots) for pilots in _pilots_by_group(model, state)]
    rows, powers = searches[0]
    groups = np.zeros(len(rows), np.int64)
    if model.interleaved:
        rows, powers = (np.concatenate(column) for column in zip(*searches, strict=True))
        groups = np.repeat(np.arange(waveform.groups), [len(found) for found, _ in searches])
    if len(earlier.rows):
        kept, new = _match(earlier.groups, earlier.rows, earlier.weights, groups, rows)
        state.candidates = earlier if len(kept) == len(earlier.rows) else earlier[kept]
        groups, rows, powers = groups.take(new), rows.take(new, 0), powers.take(new)
    if len(rows):
        state.candidates += Candidates.of_pilots(waveform, state.antennas, groups, rows, powers)


def _is_worth_searching(model: SignalModel, state: JointState) -> bool:
    if not model.orthogonal:
        # Groups disturb each other's pilots, so the candidates' estimates make a second search worthwhile.
        return not state.searched or state.stalls <= 1
    return not state.searched and (state.stalls > 0 or len(state.candidates.rows) <= MANY)


@kernel
def _match(
    earlier_groups: Indices, earlier_rows: Indices, weights: Reals, groups: Indices, rows: Indices
) -> tuple[Indices, Indices]:
    """The earlier candidates that were found again or have passed their CRC, and the finds that are new."""
    kept, new = np.empty(len(weights), np.int64), np.empty(len(rows), np.int64)
    known, keeping, adding = np.zeros(len(rows), np.bool_), 0, 0
    for user in range(len(weights)):
        again = weights[user] == 1
        for found in range(len(rows)):
            if rows[found, 0] == earlier_rows[user, 0]:
                same = groups[found] == earlier_groups[user]
                for stage in range(1, rows.shape[1]):
                    same &= rows[found, stage] == earlier_rows[user, stage]
                again, known[found] = again or same, known[found] or same
        kept[keeping], keeping = user, keeping + again
    for found in range(len(rows)):
        new[adding], adding = found, adding + (not known[found])
    return kept[:keeping], new[:adding]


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


def _search(model: SignalModel, state: JointState, pilots: Complexes) -> tuple[Indices, Reals]:
    """Rows and powers of one group's users, but for those too weak to decode even on their own."""
    waveform, noise_power, dimensions = model.waveform, state.noise_power, pilots.shape[1]
    if model.interleaved:
        dimensions = max(1, round(effective_dimensions(data_residual(model, state))))
        noise_power = noise_floor(pilots, state.row_noise, state.least_noise_power, dimensions)
    unit = noise_power / model.pilot_amplitude**2  # the power that gives an SNR of 1 in a row
    # At an SNR s the pilots give the share J·s / (1 + J·s) of a channel, and that share has to be enough.
    enough = schedule.least_power(waveform, state) / unit if model.orthogonal else 0.0
    least = enough / 2 + (enough**2 / 4 + enough / waveform.pilot_stages) ** 0.5
    search = partial(
        associate, pilots, waveform.pilot_stages, noise_power, state.row_noise, dimensions, least
    )
    rows, snrs = search()
    # With little energy in its pilots, a waveform can carry users that the usual search does not find.
    relaxation = min(FINDS_FEW - least * dimensions**0.5, 1.0) * state.effort
    may_hide_users = model.orthogonal and relaxation > 0
    if may_hide_users and _are_weak(np.append(snrs, state.accepted.powers / unit), dimensions):
        rows, snrs = search(relaxation if len(state.accepted) else relaxation * RELAXATION_WHILE_EMPTY)
    return rows, snrs * unit


def _are_weak(snrs: Reals, dimensions: int) -> bool:
    """Whether the users found so far, with these SNRs in a row, suggest that some were missed."""
    return not len(snrs) or bool(np.sort(snrs)[len(snrs) // 4] * dimensions**0.5 < MISSES_SOME)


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

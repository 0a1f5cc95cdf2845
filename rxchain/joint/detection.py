"""The detector: candidates from the pilots that the accepted users leave."""

from functools import partial

import numpy as np

from rxchain.joint import schedule
from rxchain.joint.association import associate
from rxchain.joint.cancellation import dense_residual
from rxchain.joint.covariance import effective_dimensions
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import add_pilots, dense_signals, pilot_amplitude
from rxchain.joint.state import Candidates, JointState
from rxchain.layout import deinterleave
from rxchain.linalg.algebra import row_powers
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import product
from txsim._support.arrays import Bits, Complexes, Indices, Reals
from txsim.waveform import Waveform

# How the usual search fares with pilots that stand out by so many standard deviations of a row's noise.
_FINDS_FEW, _MISSES_SOME = 2.2, 5.0
_WHILE_EMPTY = 0.15  # of the faintness, until a message shows that the slot is more than noise


def detect(waveform: Waveform, state: JointState) -> None:
    """Search the residual anew. A candidate that is found again keeps what is known of it."""
    # Groups disturb each other's pilots, so there the candidates' estimates make a second search worthwhile.
    if state.searched and (waveform.groups == 1 or state.stalls > 1):
        return
    state.searched = True
    earlier = state.candidates
    found = Candidates.nobody(waveform, state.antennas)
    for group, pilots in enumerate(_pilots_by_group(waveform, state)):
        rows, powers = _search(waveform, state, pilots)
        if len(rows):
            found += Candidates.of_pilots(waveform, pilots.shape[1], np.full(len(rows), group), rows, powers)
    state.candidates = found
    if len(earlier):
        same = _keys(waveform, earlier)[:, None] == _keys(waveform, found)
        state.candidates = earlier[same.any(axis=1) | (earlier.trust == 1)] + found[~same.any(axis=0)]


def likeliest_rows(
    waveform: Waveform, state: JointState, groups: Indices, rows: Indices, codewords: Bits
) -> Indices:
    """For each codeword, the rows (K, J) that are most like the channel which it implies."""
    channels = dense_signals(waveform, groups, rows, codewords).conj() @ dense_residual(waveform, state)
    pilots = _pilots_by_group(waveform, state)
    likeness = [
        (pilots[group] @ channel.conj()).real / np.sqrt(row_powers(pilots[group]) + state.least_noise_power)
        for group, channel in zip(groups, channels, strict=True)
    ]
    return np.reshape(likeness, (*rows.shape, -1)).argmax(axis=2)


def _keys(waveform: Waveform, users: Candidates) -> Indices:
    """One number for each choice of group and pilots."""
    return users.groups + users.rows @ (
        waveform.groups * waveform.pilot_length ** np.arange(waveform.pilot_stages)
    )


def _search(waveform: Waveform, state: JointState, pilots: Complexes) -> tuple[Indices, Reals]:
    """Rows and powers of one group's users, but for those too weak to decode even on their own."""
    noise_power, dimensions = state.noise_power, pilots.shape[1]
    if waveform.groups > 1:
        dimensions = max(1, round(effective_dimensions(state.dense)))
        noise_power = noise_floor(pilots, state.row_noise, state.least_noise_power, dimensions)
    unit = noise_power / pilot_amplitude(waveform) ** 2  # the power that gives an SNR of 1 in a row
    # At an SNR s the pilots give the share J·s / (1 + J·s) of a channel, and that share has to be enough.
    enough = schedule.least_power(waveform, state) / unit if waveform.groups == 1 else 0.0
    least = enough / 2 + (enough**2 / 4 + enough / waveform.pilot_stages) ** 0.5
    search = partial(
        associate, pilots, waveform.pilot_stages, noise_power, state.row_noise, dimensions, least
    )
    rows, snrs = search()
    # With little energy in its pilots, a waveform can carry users that the usual search does not find.
    faintness = min(_FINDS_FEW - least * dimensions**0.5, 1.0) * state.effort
    may_hide_users = waveform.groups == 1 and faintness > 0
    if may_hide_users and _are_faint(np.append(snrs, state.accepted.powers / unit), dimensions):
        rows, snrs = search(faintness if len(state.accepted) else faintness * _WHILE_EMPTY)
    return rows, snrs * unit


def _are_faint(snrs: Reals, dimensions: int) -> bool:
    """Whether the users found so far, with these SNRs in a row, suggest that some were missed."""
    return not len(snrs) or bool(np.sort(snrs)[len(snrs) // 4] * dimensions**0.5 < _MISSES_SOME)


def _pilots_by_group(waveform: Waveform, state: JointState) -> list[Complexes]:
    """Each group's despread pilots (J·n_p, M), without all that is known of the other users."""
    if waveform.groups == 1:
        return [state.sparse]
    users = state.candidates
    signals = dense_signals(waveform, users.groups, users.rows, users.codewords, users.trust)
    unknown = dense_residual(waveform, state) - product(signals, users.channels, transpose="left")
    views = []
    for group in range(waveform.groups):
        pilots = despread(
            deinterleave(waveform, unknown, group, 0, waveform.data_start), waveform.pilot_length
        )
        own = users.groups == group
        add_pilots(waveform, pilots, users.rows[own], users.channels[own], 1)
        views.append(pilots)
    return views

"""The detector: candidates from the pilots that the accepted users leave."""

import numpy as np

from rxchain.hadamard import despread
from rxchain.joint.association import associate
from rxchain.joint.cancellation import dense_residual
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import add_pilots, dense_signals, pilot_amplitude
from rxchain.joint.state import Candidates, JointState
from rxchain.layout import deinterleave
from txsim.arrays import Complexes
from txsim.waveform import Waveform


def detect(waveform: Waveform, state: JointState) -> None:
    """Search the residual anew. A candidate that is found again keeps what is known of it."""
    if state.searched and (waveform.groups == 1 or state.stalls > 1):
        return
    state.searched = True
    found = []
    for pilots in pilots_by_group(waveform, state):
        noise_power = state.noise_power if waveform.groups == 1 else noise_floor(pilots, state.least_noise_power)
        found.append(associate(pilots, waveform.pilot_stages, noise_power, state.row_noise))
    fresh = Candidates.of_pilots(
        waveform,
        state.received.shape[1],
        np.repeat(np.arange(waveform.groups), [len(rows) for rows, _ in found]),
        np.concatenate([rows for rows, _ in found]),
        np.concatenate([powers for _, powers in found]) / pilot_amplitude(waveform) ** 2,
    )
    earlier = state.candidates
    if len(earlier):
        same = (earlier.rows[:, None] == fresh.rows).all(axis=2) & (earlier.groups[:, None] == fresh.groups)
        fresh = earlier[same.any(axis=1) | (earlier.trust == 1)] + fresh[~same.any(axis=0)]
    state.candidates = fresh


def pilots_by_group(waveform: Waveform, state: JointState) -> list[Complexes]:
    """Each group's despread pilots (J·n_p, M), without all that is known of the other users."""
    if waveform.groups == 1:
        return [state.sparse]
    users = state.candidates
    signals = dense_signals(waveform, users.groups, users.rows, users.codewords, users.trust)
    unknown = dense_residual(waveform, state) - signals.T @ users.channels
    views = []
    for group in range(waveform.groups):
        pilots = despread(deinterleave(waveform, unknown, group, 0, waveform.data_start), waveform.pilot_length)
        own = users.groups == group
        add_pilots(waveform, pilots, users.rows[own], users.channels[own], 1)
        views.append(pilots)
    return views

"""Where decoding effort goes: short lists first, and wider ones only for users worth them."""

import numpy as np

from rxchain.joint.state import JointState
from txsim.arrays import Indices, Reals
from txsim.waveform import Waveform
import os
T = dict(lists=(8, 32, 32, 128, 128, 512, 1024), t0=.05, tc=1.9, tm=.03, gate=0.6, widegate=0.8, sc=1.25, fresh=0.95, many=0.1, split=(1,3), sure=30., admit=-6., final=3., rival=15., unk=1, first=0, strict=-2., audit=32, splitp=1.0, echo=1., hard=5, doubt=35., final2=10., top=16, base=5., slope=2., l0=128, few=8)
T.update(eval(f"dict({os.environ.get('TUNE', '')})"))


def promise(waveform: Waveform, sinrs: Reals) -> Reals:
    """The capacity of the data part at each SINR, over the bits that it has to carry."""
    return np.log2(1 + sinrs) * (waveform.data_length / (waveform.payload_bits - waveform.pilot_bits))


def restart_where_cleaner(state: JointState) -> None:
    """A user whose interference has fallen deserves the whole schedule again."""
    users = state.candidates
    strengths = np.vecdot(state.refined, state.refined).real
    interference = strengths / state.sinrs
    users.strengths = np.where(users.trust == 0, strengths, users.strengths)
    state.sinrs = users.strengths / interference
    cleaner = interference < T["fresh"] * users.interference
    users.attempts = np.where(cleaner, 0, users.attempts)
    users.interference = np.where(cleaner, interference, users.interference)


def list_sizes(waveform: Waveform, state: JointState, widest: int) -> Indices:
    """Each candidate's list for this round, or 0 for none."""
    lists = np.array([*T["lists"][: max(2, round(len(T["lists"]) * state.effort))], 0])
    attempts = state.candidates.attempts
    steps = np.where(attempts < len(lists) - 1, np.minimum(np.maximum(attempts, state.stalls > 0), state.stalls + 1), -1)
    sizes = lists[steps]
    worth = promise(waveform, state.sinrs) > np.where(sizes > 32, T["widegate"], T["gate"])
    wide = np.flatnonzero(worth & (sizes > 32))
    worth[wide[np.argsort(-state.sinrs[wide])[T["top"] :]]] = True
    sizes[wide[np.argsort(-state.sinrs[wide])[T["top"] :]]] = 32
    state.candidates.attempts = np.where(worth & (steps >= 0), np.maximum(attempts, steps + 1), attempts)
    return np.minimum(sizes, widest) * worth


def due_for_split(waveform: Waveform, state: JointState) -> Indices:
    """The candidates that keep failing though their SINR is ample."""
    users = state.candidates
    if not state.stalls or state.effort < 0.5:
        return np.empty(0, np.int64)
    ample = promise(waveform, state.sinrs) > T["splitp"]
    return np.flatnonzero(ample & (users.trust < 1) & np.isin(users.attempts, T["split"]) & (users.attempts <= state.stalls + 1))

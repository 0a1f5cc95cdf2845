"""What the joint receiver knows of a slot.

Signals have unit data power, so a channel carries its user's amplitude. A slot is held in two parts. The
*sparse* part is the despread pilots, where a user touches one row of each stage. The *dense* part is the
data, where it touches every row. With groups the interleavers mix the two, and the whole slot is dense.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from rxchain.state import SlotState, empty
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim.waveform import Waveform


@dataclass(kw_only=True)
class Users:
    """A table of K users, with one array for each column."""

    groups: Indices  # (K,)
    rows: Indices  # (K, J): the pilot of each stage
    powers: Reals  # γ (K,): the mean of |h|² over antennas
    channels: Complexes  # (K, M)
    codewords: Bits  # (K, N)
    messages: Bits  # (K, payload_bits)
    margins: Reals  # (K,): by how much the word beat chance, in nats

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, chosen: Indices | Flags) -> Self:
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return type(self)(**{name: column.take(chosen, 0) for name, column in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        if not len(self) or not len(other):
            return self if len(self) else other
        return type(self)(
            **{name: np.concatenate([ours, getattr(other, name)]) for name, ours in vars(self).items()}
        )


@dataclass(kw_only=True)
class Accepted(Users):
    """Users whose message is verified."""

    correlations: Complexes  # (K, M): of each signal with the dense part, which never changes

    @classmethod
    def among(cls, users: Users, chosen: Indices) -> Self:
        """Some of these users, accepted. Their correlations are yet to be set."""
        columns = {name: getattr(users, name) for name in Users.__dataclass_fields__}
        if len(chosen) < len(users):
            columns = {name: column.take(chosen, 0) for name, column in columns.items()}
        return cls(**columns, correlations=columns["channels"])


@dataclass(kw_only=True)
class Candidates(Users):
    """Users known only by their pilots. The codeword, if any, is the decoder's latest guess."""

    trust: Reals  # ρ (K,): 0 for no guess, 1 for a word that passed the CRC
    verified: Flags  # (K,): the word is beyond doubt, and awaits the canceller
    steps: Indices  # (K,): how far along the schedule of lists this user is
    unguessed_powers: Reals  # (K,): as last estimated with no guess, since a guess flatters it
    interference: Reals  # (K,): what the combiner left, when that schedule began

    @classmethod
    def of_pilots(
        cls, waveform: Waveform, antennas: int, groups: Indices, rows: Indices, powers: Reals
    ) -> Self:
        """Candidates of which nothing else is known yet."""
        count = len(rows)
        return cls(
            groups=groups,
            rows=rows,
            powers=powers,
            channels=np.zeros((count, antennas), np.complex64),
            codewords=np.zeros((count, waveform.code.length), np.uint8),
            messages=np.zeros((count, waveform.payload_bits), np.uint8),
            margins=np.zeros(count, np.float32),
            trust=np.zeros(count, np.float32),
            verified=np.zeros(count, bool),
            steps=np.zeros(count, np.int64),
            unguessed_powers=np.zeros(count, np.float32),
            interference=np.full(count, 1e38, np.float32),
        )

    @classmethod
    @lru_cache(maxsize=8)
    def nobody(cls, waveform: Waveform, antennas: int) -> Self:
        """An empty table. It is shared, so its columns are never replaced."""
        rows = np.empty((0, waveform.pilot_stages), np.int64)
        return cls.of_pilots(waveform, antennas, rows[:, 0], rows, np.empty(0, np.float32))


@dataclass(kw_only=True)
class JointState(SlotState):
    """A slot between two steps of the joint receiver. `received` is the sparse part, then the dense one."""

    begun: bool = True
    accepted: Accepted
    candidates: Candidates
    noise_power: float  # σ²
    least_noise_power: float  # what single precision can resolve beside this slot's signals
    stalls: int = 0  # rounds since many messages came at once
    reviewed: bool = False  # the doubtful among the accepted have been examined again
    easy: bool = False  # most users were decoded in the first round, with no list
    echoes_sought: int = 0  # for so many strong users
    tones_sought: bool = False
    busy: bool = False  # this round tried something, so the next may find more

    # The slot without the accepted users, from the canceller.
    searched: bool = False  # the detector has seen it
    sparse: Complexes = empty()  # (J·n_p, M)
    row_noise: Reals = empty()  # (J·n_p,): in units of σ²; the accepted channels' errors add to it
    dense: Complexes = empty()  # (n, M); made when first needed
    leverage: float = 0.0  # the share of the dense part's dimensions that the accepted users took

    # From the estimator, for the K candidates.
    refined: Complexes = empty()  # (K, M): the channels, improved by the data's covariance
    errors: Reals = empty()  # (K,): the variance of each channel's error, at one antenna
    unknown: Complexes = empty()  # (n, M): `dense` without their pilots and guesses, if they have any there
    dense_noise: float = 0.0  # ν: the power that pilots and guesses leave in the dense part
    own_leverage: float = 0.0  # the share of its dimensions that the candidates took

    # From the combiner.
    llrs: Reals = empty()  # (K, N), each row at its own scale
    promises: Reals = empty()  # (K,): see `schedule`
    split_llrs: Reals = empty()  # (S, variants, N): for candidates that may be two users
    split_owners: Indices = empty()  # (S,)

    @property
    def antennas(self) -> int:
        """M, with each repeat's counted."""
        return int(self.received.shape[1])

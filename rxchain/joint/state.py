"""What the joint receiver knows of a slot. `model` explains the slot's two parts, and the users' signals."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from rxchain.state import SlotState, empty
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim.waveform import Waveform


@dataclass(kw_only=True)
class Table:
    """K rows, with one array for each column."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: Indices | Flags | slice) -> Self:
        if isinstance(chosen, slice):
            return type(self)(**{name: column[chosen] for name, column in vars(self).items()})
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return type(self)(**{name: column.take(chosen, 0) for name, column in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        if not len(self) or not len(other):
            return self if len(self) else other
        return type(self)(
            **{name: np.concatenate([ours, getattr(other, name)]) for name, ours in vars(self).items()}
        )


@dataclass(kw_only=True)
class UserTable(Table):
    """K users."""

    groups: Indices  # (K,)
    rows: Indices  # (K, J): the pilot of each stage
    offsets: Reals  # (K, 2): the carrier and the timing of the main path
    powers: Reals  # γ (K,): the mean of |h|² over antennas
    channels: Complexes  # (K, M)
    codewords: Bits  # (K, N)
    messages: Bits  # (K, payload_bits)
    margins: Reals  # (K,): by how much the word beat chance, in nats
    provisional: Flags  # (K,): the word may be cancelled, but has yet to be decoded again

    def __len__(self) -> int:
        return len(self.groups)

    def common(self) -> "UserTable":
        """The columns that every user has."""
        return UserTable(**{name: getattr(self, name) for name in UserTable.__dataclass_fields__})


@dataclass(kw_only=True)
class Accepted(UserTable):
    """Users whose message is verified."""

    correlations: Complexes  # (K, M): of each signal with the data part; kept for synchronous users
    errors: Reals  # (K,): the variance of each channel's error, at one antenna

    @classmethod
    def among(cls, users: UserTable, chosen: Indices) -> Self:
        """Some of these users, accepted. Their correlations and errors are yet to be set."""
        columns = {name: getattr(users, name) for name in UserTable.__dataclass_fields__}
        if len(chosen) < len(users):
            columns = {name: column.take(chosen, 0) for name, column in columns.items()}
        return cls(**columns, correlations=columns["channels"], errors=columns["powers"])


@dataclass(kw_only=True)
class Candidates(UserTable):
    """Users known only by their pilots. The codeword, if any, is a tentative decision."""

    weights: Reals  # ρ (K,), of soft cancellation: 0 for no decision, 1 for a word that passed the CRC
    verified: Flags  # (K,): the word is beyond doubt, and awaits the canceller
    steps: Indices  # (K,): how far along the schedule of lists this user is
    pilot_powers: Reals  # (K,): as last estimated with no decision, since a decision flatters it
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
            offsets=np.zeros((count, 2), np.float32),
            powers=powers,
            channels=np.zeros((count, antennas), np.complex64),
            codewords=np.zeros((count, waveform.code.length), np.uint8),
            messages=np.zeros((count, waveform.payload_bits), np.uint8),
            margins=np.zeros(count, np.float32),
            provisional=np.zeros(count, bool),
            weights=np.zeros(count, np.float32),
            verified=np.zeros(count, bool),
            steps=np.zeros(count, np.int64),
            pilot_powers=np.zeros(count, np.float32),
            interference=np.full(count, 1e38, np.float32),
        )

    @classmethod
    @lru_cache(maxsize=8)
    def nobody(cls, waveform: Waveform, antennas: int) -> Self:
        """An empty table. It is shared, so its columns are never replaced."""
        rows = np.empty((0, waveform.pilot_stages), np.int64)
        return cls.of_pilots(waveform, antennas, rows[:, 0], rows, np.empty(0, np.float32))


@dataclass(kw_only=True)
class Hypotheses(Table):
    """H other pilots and offsets that some candidates may have, and the bits that each would give."""

    owners: Indices  # (H,)
    rows: Indices  # (H, J)
    offsets: Reals  # (H, 2)
    turns: Complexes  # (H,): what the owner's channel would be multiplied by
    costs: Reals  # (H,): how much less likely each is than its owner's own, in nats
    llrs: Reals = empty()  # (H, N)


@dataclass(kw_only=True)
class JointState(SlotState):
    """A slot between two steps of the joint receiver. `received` is as `SignalModel.to_parts` gives it."""

    begun: bool = True
    accepted: Accepted
    candidates: Candidates
    noise_power: float  # σ²
    least_noise_power: float  # what single precision can resolve beside this slot's signals
    samples: Complexes | None = None  # as they came, once further paths have been taken out of `received`
    row_weights: Reals | None = None  # under 1 where a gap or a neighbouring slot disturbs a window
    stalls: int = 0  # rounds since many messages came at once
    idle_rounds: int = 0  # since any message came
    last_checked: bool = False  # the doubtful among the accepted have been decoded again
    easy: bool = False  # most users were decoded in the first round, with no list
    misfit: bool = False  # a word fitted much worse than its SINR led one to expect, or came twice
    paths_sought: int = 0  # for so many users
    tones_sought: bool = False
    busy: bool = False  # this round tried something, so the next may find more

    # The slot without the accepted users, from the canceller.
    searched: bool = False  # the detector has seen it
    searched_power: float = 1e38  # of the residual that the detector last saw, where users have offsets
    pilots: Complexes  # the pilot part
    row_noise: Reals  # (J·n_p,): of despread pilots, in units of σ²; the accepted channels' errors add to it
    data: Complexes | None = None  # the data part (n, M); made when first needed
    leaked_power: float = 0.0  # into earlier users' channels, by those who were cancelled without a new fit
    leverage: float = 0.0  # the share of the data part's dimensions that the accepted users took

    # From the estimator, for the K candidates.
    refined: Complexes = empty()  # (K, M): the channels, improved by the data's covariance
    variances: Reals = empty()  # v (K,): the power of each one's unknown symbols, over the data part
    errors: Reals = empty()  # (K,): the variance of each channel's error, at one antenna
    unknown: Complexes | None = None  # (n, M): `data` without their pilots and tentative decisions
    data_noise: float = 0.0  # ν: the power of that
    own_leverage: float = 0.0  # the share of its dimensions that the candidates took

    # From the combiner.
    llrs: Reals = empty()  # (K, N), each row at its own scale
    capacity_ratios: Reals = empty()  # (K,): see `constants`
    split_llrs: Reals = empty()  # (S, variants, N): for candidates that may be two users
    split_owners: Indices = empty()  # (S,)
    hypotheses: Hypotheses | None = None

    # From the decoder.
    list_sizes: Indices = empty()  # (K,): the widest list of this round, or 0

    @property
    def antennas(self) -> int:
        """M, with each repeat's counted."""
        return int(self.received.shape[1])

"""What the joint receiver knows of a slot. `model` explains the slot's two parts, and the users' signals."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from rxchain.joint.model import SignalModel
from rxchain.joint.tables import Table, TableRecord
from rxchain.state import SlotState, empty
from txsim._support.arrays import Bits, Complexes, Flags, IndexRows, Indices, RealRows, Reals
from txsim._support.compiled import inlined, linked
from txsim._support.records import Record, record


@dataclass(kw_only=True)
class UserTable(Table):
    """K users."""

    groups: Indices  # (K,)
    rows: IndexRows  # (K, J): the pilot of each stage
    offsets: RealRows  # (K, 2): the carrier and the timing of the main path
    powers: Reals  # γ (K,): the mean of |h|² over antennas
    channels: Complexes  # (K, M)
    codewords: Bits  # (K, N)
    messages: Bits  # (K, payload_bits)
    margins: Reals  # (K,): by how much the word beat chance, in nats
    provisional: Flags  # (K,): the word may be cancelled, but has yet to be decoded again
    fell_short: Flags  # (K,): the word fitted much worse than its SINR led one to expect

    def __len__(self) -> int:
        return len(self.groups)

    def common(self) -> "UserTable":
        """The columns that every user has."""
        return UserTable(**{name: getattr(self, name) for name in UserTable.__dataclass_fields__})


@record
@dataclass(kw_only=True)
class Accepted(TableRecord, UserTable):
    """Users whose message is verified."""

    correlations: Complexes  # (K, M): of each signal with the data part; kept for synchronous users
    correlated: Flags  # (K,): those are up to date. The latest users' wait until a fit needs them
    errors: Reals  # (K,): the variance of each channel's error, at one antenna


@record
@dataclass(kw_only=True)
class Candidates(TableRecord, UserTable):
    """Users known only by their pilots. The codeword, if any, is a tentative decision."""

    weights: Reals  # ρ (K,), of soft cancellation: 0 for no decision, 1 for a word that passed the CRC
    verified: Flags  # (K,): the word is beyond doubt, and awaits the canceller
    steps: Indices  # (K,): how far along the schedule of lists this user is
    pilot_powers: Reals  # (K,): as last estimated with no decision, since a decision flatters it
    interference: Reals  # (K,): what the combiner left, when that schedule began


@dataclass(kw_only=True)
class Hypotheses(Table):
    """H other pilots and offsets that some candidates may have, and the bits that each would give."""

    owners: Indices  # (H,)
    rows: Indices  # (H, J)
    offsets: Reals  # (H, 2)
    turns: Complexes  # (H,): what the owner's channel would be multiplied by
    costs: Reals  # (H,): how much less likely each is than its owner's own, in nats
    llrs: Reals = empty()  # (H, N)


@record
@dataclass(kw_only=True)
class JointState(Record, SlotState):
    """A slot between two steps of the joint receiver. `received` is as `SignalModel.to_parts` gives it."""

    begun: bool = True
    accepted: Accepted
    candidates: Candidates
    antennas: int  # M, with each repeat's counted
    noise_power: float  # σ²
    least_noise_power: float  # what single precision can resolve beside this slot's signals
    quiet_limit: float  # these two are the statistics of noise that `noise_floor` needs
    quiet_mean: float
    samples: Complexes | None = None  # as they came, once further paths have been taken out of `received`
    row_weights: Reals | None = None  # under 1 where a gap or a neighbouring slot disturbs a window
    stalls: int = 0  # rounds since many messages came at once
    idle_rounds: int = 0  # since any message came
    last_checked: bool = False  # the doubtful among the accepted have been decoded again
    checked_count: int = 0  # how many were accepted then
    easy: bool = False  # most users were decoded in the first round, with no list
    misfit: bool = False  # a word came twice, or fell short and had offsets or was withdrawn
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
    covariance: Complexes | None = None  # S (M, M): of that, if it was measured
    own_leverage: float = 0.0  # the share of its dimensions that the candidates took

    # From the combiner.
    llrs: RealRows = empty()  # (K, N), each row at its own scale
    capacity_ratios: Reals = empty()  # (K,): see `constants`
    split_llrs: Annotated[Reals, 3] = empty()  # (S, variants, N): for candidates that may be two users
    split_owners: Indices = empty()  # (S,)
    hypotheses: Hypotheses | None = None

    # From the decoder.
    list_sizes: Indices = empty()  # (K,): the widest list of this round, or 0


@inlined
def same_pilots(rows: IndexRows, user: int, other_rows: IndexRows, other: int) -> bool:
    """Whether two users chose the same row in every stage."""
    same = True
    for stage in range(rows.shape[1]):
        same &= rows[user, stage] == other_rows[other, stage]
    return same


@linked
def new_candidates(
    model: SignalModel, antennas: int, groups: Indices, rows: IndexRows, powers: Reals
) -> Candidates:
    """Candidates of which nothing else is known yet."""
    count = len(rows)
    interference = np.empty(count, np.float32)
    interference.fill(1e38)
    return Candidates(
        groups=groups,
        rows=rows,
        offsets=np.zeros((count, 2), np.float32),
        powers=powers,
        channels=np.zeros((count, antennas), np.complex64),
        codewords=np.zeros((count, model.code_bits), np.uint8),
        messages=np.zeros((count, model.payload_bits), np.uint8),
        margins=np.zeros(count, np.float32),
        provisional=np.zeros(count, np.bool_),
        fell_short=np.zeros(count, np.bool_),
        weights=np.zeros(count, np.float32),
        verified=np.zeros(count, np.bool_),
        steps=np.zeros(count, np.int64),
        pilot_powers=np.zeros(count, np.float32),
        interference=interference,
    )


@linked
def as_accepted(users: Candidates) -> Accepted:
    """Their correlations and errors are yet to be set."""
    return Accepted(
        groups=users.groups,
        rows=users.rows,
        offsets=users.offsets,
        powers=users.powers,
        channels=users.channels,
        codewords=users.codewords,
        messages=users.messages,
        margins=users.margins,
        provisional=users.provisional,
        fell_short=users.fell_short,
        correlations=users.channels,
        correlated=np.zeros(len(users), np.bool_),
        errors=users.powers,
    )

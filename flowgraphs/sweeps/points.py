"""What a sweep asks at each of its points, and what it finds there."""

import math
from dataclasses import asdict, dataclass, field
from typing import Literal

from flowgraphs.sweeps.experiment import Experiment, fingerprint
from flowgraphs.sweeps.tally import ErrorTally
from txsim._support.errors import InputError

Goal = Literal["pupe", "required-ebn0", "most-users"]
Status = Literal["ok", "bound", "not reached", "no allocation"]

HIGHEST_EBN0_DB = 30.0  # where a search gives up, unless it is told otherwise
_FEWEST_FRAMES = 5  # the spread between frames is what gives an interval
_EMPTY_FRAME_WORTH = 30  # messages that a frame with no users stands for
_PATIENCE = 10  # times the least frames


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How many frames a point is worth."""

    messages: int = 3000  # the fewest to send
    frames: int | None = None  # the most to run, even if they hold fewer messages
    precision: float = 0.2  # a PUPE point stops once half its interval is this share of its value
    step_db: float = 0.25  # between the two experiments that a search interpolates

    def __post_init__(self) -> None:
        if self.messages < 1 or (self.frames is not None and self.frames < 1):
            raise InputError("--messages and --frames must be 1 or more")
        if not 0 <= self.precision < math.inf:
            raise InputError(f"--precision must be 0 or more, not {self.precision}")
        if not 0.01 <= self.step_db <= 10:
            raise InputError(f"--step must be from 0.01 to 10 dB, not {self.step_db}")

    def least_frames(self, users: int) -> int:
        frames = max(math.ceil(self.messages / (users or _EMPTY_FRAME_WORTH)), _FEWEST_FRAMES)
        return min(frames, self.frames or frames)

    def most_frames(self, users: int) -> int:
        return self.frames or _PATIENCE * self.least_frames(users)


@dataclass(frozen=True)
class Point:
    """One question, which gives one row of results.

    A search for Eb/N0 goes no higher than the experiment's. One for the most users begins at its users.
    """

    goal: Goal
    experiment: Experiment
    target_pupe: float
    effort: Effort = field(default_factory=Effort)
    first_guess_db: float | None = None  # of the required Eb/N0; it only shortens the search

    def __post_init__(self) -> None:
        if not 0 < self.target_pupe < 1:
            raise InputError(f"the target PUPE must be between 0 and 1, not {self.target_pupe}")
        if self.goal != "pupe" and not self.experiment.users:
            raise InputError("a search needs 1 or more users. To count false messages in noise, give --ebn0")

    @property
    def key(self) -> str:
        """Differs if any setting does."""
        return fingerprint([self.goal, self.experiment.key, self.target_pupe, asdict(self.effort)])


@dataclass(frozen=True)
class Finding:
    """The answer to a point."""

    status: Status
    experiment: (
        Experiment  # the one that `tally` counts: after a search, the nearest to pass, or else the best
    )
    tally: ErrorTally | None = None
    value: float | None = None  # what a search was for
    interval: tuple[float, float] | None = None  # of `value`
    note: str = ""

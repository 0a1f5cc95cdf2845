"""Error counts of a run of frames, and what can be said from them with 95% confidence.

A slot that stalls loses many messages at once, so messages are not independent trials. Frames are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from txsim._support.arrays import Reals
from txsim.scoring import Score

_TAIL = 0.025


class FrameCounts(NamedTuple):
    """What happened in one frame."""

    sent: int
    missed: int
    decoded: int
    false: int
    decodes: int  # runs of the polar decoder


class ErrorTally:
    """The counts of frames 0, 1, 2, … of one experiment."""

    def __init__(self, frames: Sequence[FrameCounts], slots: int) -> None:
        score = Score()
        for frame in frames:
            score.add_counts(sent=frame.sent, missed=frame.missed, decoded=frame.decoded, false=frame.false)
        self.frames, self.slots = len(frames), slots
        self.total = FrameCounts(*map(sum, zip(*frames, strict=True)))
        self.pupe, self.false_rate = score.pupe, score.false_shares / score.frames
        self.missed_rate = score.missed_shares / max(score.frames_with_users, 1)
        # Each frame's part in PUPE. A frame with no users says nothing of misses, so it takes their mean.
        self.frame_pupes: Reals = np.array(
            [
                (frame.missed / frame.sent if frame.sent else self.missed_rate)
                + frame.false / max(frame.decoded, 1)
                for frame in frames
            ]
        )

    def interval(self) -> tuple[float, float]:
        """Korn and Graubard's interval for PUPE: Clopper-Pearson's, at the effective number of messages."""
        share, trials = min(self.pupe, 1), self._effective_messages()
        errors = share * trials
        low = betaincinv(errors, trials - errors + 1, _TAIL) if share > 0 else 0
        high = betaincinv(errors + 1, trials - errors, 1 - _TAIL) if share < 1 else self.pupe
        return float(low), float(high)

    def _effective_messages(self) -> float:
        """How many independent messages would give the spread that the frames show."""
        messages = max(self.total.sent, self.frames)
        if self.frames == 1:
            return 1
        if not 0 < self.pupe < 1:
            # Nothing shows how errors cluster, so suppose that whole slots fail together.
            return min(messages, self.frames * self.slots)
        variance = max(self.frame_pupes.var(ddof=1) / self.frames, self.pupe * (1 - self.pupe) / messages)
        small_sample = (ndtri(_TAIL) / stdtrit(self.frames - 1, _TAIL)) ** 2
        return self.pupe * (1 - self.pupe) / variance * small_sample


def crossing(
    failing: ErrorTally, passing: ErrorTally, target: float
) -> tuple[float, tuple[float, float] | None]:
    """Where log PUPE meets the target, from 0 (at `failing`) to 1 (at `passing`), and Fieller's interval.

    The two tallies hold the same frames. There is no interval if they do not show that the curve falls.
    """
    logs = np.array([_log_pupes(tally, target) for tally in (failing, passing)])
    terms = np.array([logs[0] - math.log(target), logs[0] - logs[1]])
    excess, fall = terms.mean(axis=1)
    if failing.frames < 2:
        return excess / fall, None
    spread = np.cov(terms) / failing.frames * stdtrit(failing.frames - 1, _TAIL) ** 2
    square, linear = fall**2 - spread[1, 1], excess * fall - spread[0, 1]
    if square <= 0:
        return excess / fall, None
    root = math.sqrt(max(linear**2 - square * (excess**2 - spread[0, 0]), 0))
    return excess / fall, ((linear - root) / square, (linear + root) / square)


def _log_pupes(tally: ErrorTally, target: float) -> Reals:
    """Each frame's first-order part in log PUPE. A run with no error counts as half of one."""
    pupe = tally.pupe or min(0.5 / max(tally.total.sent, 1), target / 2)
    return math.log(pupe) + (tally.frame_pupes - tally.pupe) / pupe

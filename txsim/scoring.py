"""How well a receiver did: the per-user probability of error."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass
class Score:
    """Totals over frames. PUPE = missed/sent + false/decoded, each averaged over frames.

    A frame in which nothing was sent has no share of misses, and one with nothing decoded has none false.
    """

    frames: int = 0
    frames_with_users: int = 0
    sent: int = 0
    missed: int = 0
    false: int = 0
    missed_shares: float = 0.0
    false_shares: float = 0.0

    def add_frame(self, sent: Collection[str], decoded: Collection[str]) -> None:
        """Score one frame's payloads. The receiver's output is a list without order or repeats."""
        listed = set(decoded)
        missed = sum(payload not in listed for payload in sent)
        self.add_counts(
            sent=len(sent), missed=missed, decoded=len(listed), false=len(listed.difference(sent))
        )

    def add_counts(self, *, sent: int, missed: int, decoded: int, false: int) -> None:
        """Score one frame whose messages have been matched already."""
        self.frames += 1
        self.frames_with_users += sent > 0
        self.sent += sent
        self.missed += missed
        self.false += false
        self.missed_shares += missed / max(sent, 1)
        self.false_shares += false / max(decoded, 1)

    @property
    def pupe(self) -> float:
        return self.missed_shares / max(self.frames_with_users, 1) + self.false_shares / max(self.frames, 1)

"""How well a receiver did: the per-user probability of error."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any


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

    @property
    def pupe(self) -> float:
        return self.missed_shares / max(self.frames_with_users, 1) + self.false_shares / max(self.frames, 1)

    def add_frame(self, sent: Collection[str], decoded: Collection[str]) -> None:
        """Score one frame's payloads. The receiver's output is a list without order or repeats."""
        listed = set(decoded)
        missed = sum(payload not in listed for payload in sent)
        self.add_counts(
            sent=len(sent), missed=missed, decoded=len(listed), false=len(listed.difference(sent))
        )

    def add_counts(self, *, sent: int, missed: int, decoded: int, false: int) -> None:
        """Score one frame whose messages have been matched already."""
        self.add_sent(sent, missed)
        self.add_decoded(decoded, false)

    def add_sent(self, count: int, missed: int) -> None:
        """The users' half of that, for when their frames and the receiver's do not line up."""
        self.frames_with_users += count > 0
        self.sent += count
        self.missed += missed
        self.missed_shares += missed / max(count, 1)

    def add_decoded(self, count: int, false: int) -> None:
        """The receiver's half."""
        self.frames += 1
        self.false += false
        self.false_shares += false / max(count, 1)

    def __str__(self) -> str:
        return f"PUPE {self.pupe:.4f}: {self.missed:,} of {self.sent:,} missed, {self.false:,} false"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows it as `print` does."""
        printer.text(str(self))

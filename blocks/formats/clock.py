"""The UTC time of a sample. Times are whole nanoseconds since 1970, which a float could not hold."""

import re
import sys
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

SECOND = 10**9
LONGEST_GAP = 1 << 40  # samples: after a longer jump in time the clock was set, and nothing was lost

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UTC_TIMES = range(946_684_800 * SECOND, 7_258_118_400 * SECOND)  # the years 2000 to 2199
_FRACTION = re.compile(r"[.,](\d+)", re.ASCII)
_HOST_WINDOW = 10 * SECOND  # a crystal that is 50 ppm slow loses half a millisecond in this time
_MOST_MARKS = 1 << 16  # of a live stream


class TimeMark(NamedTuple):
    """A sample's index, and its time."""

    sample: int
    time_ns: int

    def lost_until(self, later: "TimeMark", sample_rate: float) -> float:
        """The samples that are missing if both times are right. It is negative if too little time passed."""
        return (later.time_ns - self.time_ns) * sample_rate / SECOND - (later.sample - self.sample)


class SampleClock:
    """Tells a sample's time from the last mark before it. One thread may add marks while others ask.

    Marks are at stream indices, and `stream_index` gives that of a sample which is asked for.
    """

    def __init__(
        self,
        sample_rate: float | None = None,
        marks: Iterable[TimeMark] = (),
        stream_index: Callable[[int], int] = int,
    ) -> None:
        self.sample_rate, self._stream_index = sample_rate, stream_index
        self._marks = list(marks)
        self._from_radio = self._from_host = False  # which clock a live stream's marks come from
        self._least_delay = sys.maxsize  # among the arrivals since the last mark

    def time_ns(self, sample: int) -> int | None:
        """Nanoseconds since 1970, or None if there is no mark."""
        if not (marks := self._marks):
            return None
        index = self._stream_index(sample)
        following = max(1, bisect_right(marks, index, key=lambda mark: mark.sample))
        time_ns = marks[following - 1].time_ns + self._duration(index - marks[following - 1].sample)
        if self._from_host and following < len(marks):  # a backlog comes faster than it was sampled
            return min(time_ns, marks[following].time_ns)
        return time_ns

    def iso(self, sample: int) -> str | None:
        """In ISO 8601 to the microsecond, as in 2026-01-01T00:00:00.110000Z."""
        time_ns = self.time_ns(sample)
        return None if time_ns is None else iso_time(time_ns)

    def stamp(self, sample: int, time_ns: int) -> None:
        """Take a radio's own time for a sample, unless its clock only counts from when it was switched on."""
        self._from_radio = is_utc(time_ns) and self.sample_rate is not None
        if self._from_radio:
            self._from_host = False
            self._add(TimeMark(sample, time_ns))

    def arrived(self, start: int, count: int, now_ns: int | None = None) -> None:
        """Note that a live run of samples has just come. The host's clock serves if the radio's does not.

        The time follows the least delayed runs, so that it has none of the jitter of their delivery.
        """
        if self._from_radio:
            return
        began = (time.time_ns() if now_ns is None else now_ns) - self._duration(count)
        expected = self.time_ns(start)
        if expected is None or not (self._from_host and self.sample_rate):
            self._add(TimeMark(start, began))
        elif began < expected:
            self._add(TimeMark(start, max(began, self._marks[-1].time_ns)))
        else:
            self._least_delay = min(self._least_delay, began - expected)
            if began > self._marks[-1].time_ns + _HOST_WINDOW:
                self._add(TimeMark(start, expected + self._least_delay))
        self._from_host = True

    def restart(self) -> None:
        """The stream's indices begin anew, so what was known of them no longer holds."""
        self._marks, self._from_radio = [], False

    def _duration(self, samples: int) -> int:
        return round(samples * SECOND / self.sample_rate) if self.sample_rate else 0

    def _add(self, mark: TimeMark) -> None:
        if len(self._marks) >= _MOST_MARKS:
            self._marks = self._marks[_MOST_MARKS // 2 :]  # a new list, since a reader may hold the old one
        self._marks.append(mark)
        self._least_delay = sys.maxsize


def is_utc(time_ns: int) -> bool:
    """False for the time of a clock that was never set."""
    return time_ns in _UTC_TIMES


def iso_time(time_ns: int) -> str | None:
    """None beyond the years that a date can have."""
    try:
        moment = _EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)
    except OverflowError:
        return None
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def nanoseconds(moment: datetime) -> int:
    """A moment with no time zone is taken as UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1) * 1000


def parse_time(text: str) -> tuple[int, int] | None:
    """An ISO 8601 time, and the digits that it has after the point. None if it is no such time."""
    digits = fraction[1][:9] if (fraction := _FRACTION.search(text)) else ""
    try:
        whole = nanoseconds(datetime.fromisoformat(_FRACTION.sub("", text.strip().upper(), count=1)))
    except (ValueError, OverflowError):
        return None
    return whole + int(digits.ljust(9, "0")), len(digits)


def rx_time(value: object) -> int | None:
    """The time in GNU Radio's tag of that name: whole seconds, and a fraction."""
    match value:
        case (int(seconds), float(fraction)) if abs(fraction) < SECOND:
            return seconds * SECOND + round(fraction * SECOND)
    return None

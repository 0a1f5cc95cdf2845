"""The tags that a radio's source block puts on its stream: `rx_time`, `rx_rate` and `rx_freq`."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from blocks.formats.clock import LONGEST_GAP, SampleClock, TimeMark, rx_time
from blocks.gnuradio.stream_messages import Tag
from txsim._support.arrays import Complexes

_KEYS = ("rx_time", "rx_rate", "rx_freq")
_LEAST_SPAN = 0.2  # seconds of arrivals that show a stream's rate
_DECIMATED = 0.6  # of `rx_rate`: samples that come slower than this were probably decimated
_MOST_TUNINGS = 1000


class RadioTags:
    """Turns the sender's offsets into stream indices, which also count what its radio lost.

    An overflow does not move the offsets. Its only sign is a new `rx_time` on the first item after the loss.
    A `sample_rate` that is given overrides `rx_rate`, which a decimator leaves as it was.
    """

    def __init__(self, sample_rate: float | None, warn: Callable[[str, str], None]) -> None:
        self.clock = SampleClock(sample_rate)
        self.events = Counter[str]()  # for the report
        self._rate_given, self._warn = sample_rate is not None, warn
        self._rate_confirmed = self._rate_given
        self._tunings: list[tuple[int, float]] = []  # from which stream index on each frequency holds
        self._last: TimeMark | None = None  # at an offset of the sender's
        self._lost = self._joined = self._end = 0  # the last two are offsets
        self._first_arrival = self._last_arrival = (0.0, 0)  # when the sender had reached which offset

    def place(self, offset: int, samples: Complexes, tags: Sequence[Tag]) -> Iterator[tuple[int, Complexes]]:
        """A message's samples as runs with no loss inside, each with its stream index."""
        end = offset + len(samples)
        if offset < self._end or not self._end:  # the sender has begun, or begun anew
            self._last, self._lost, self._joined, self._tunings = None, 0, offset, []
            self._first_arrival = self._last_arrival = (time.monotonic(), end)
            self.clock.restart()
        self._end = end
        found: dict[int, dict[str, Any]] = {offset: {}}
        for tag in tags:  # Streams to Vector gives one copy for each antenna
            if isinstance(tag.key, str) and tag.key in _KEYS and offset <= tag.offset < end:
                found.setdefault(tag.offset, {}).setdefault(tag.key, tag.value)
        for first, stop in pairwise([*sorted(found), end]):
            self._take(first, found[first])
            self.clock.arrived(first + self._lost, end - first)
            yield first + self._lost, samples[first - offset : stop - offset]
        self._last_arrival = (time.monotonic(), end)

    def frequency_at(self, sample: int) -> float | None:
        """The centre frequency that the tags state for a stream index."""
        return next((frequency for start, frequency in reversed(self._tunings) if start <= sample), None)

    def _take(self, offset: int, values: dict[str, Any]) -> None:
        rate = _positive(values.get("rx_rate"))
        if rate and not self._rate_given and rate != self.clock.sample_rate:
            if self.clock.sample_rate:
                self._warn("rate", f"the radio's sample rate has changed to {rate:,.0f}: start listen again")
                self._last = None
            self.clock.sample_rate = rate
        if (time_ns := rx_time(values.get("rx_time"))) is not None:
            mark = TimeMark(offset, time_ns)
            if self._last is not None:
                self._count_loss(self._last, mark)
            elif 0 < self._joined < offset:
                self._tell_of_break(mark, "there is no rx_time before it to compare it with")
            self._last = mark
            self.clock.stamp(offset + self._lost, time_ns)
        if frequency := _positive(values.get("rx_freq")):
            self._tune(offset + self._lost, frequency)

    def _tune(self, sample: int, new: float) -> None:
        if new == (old := self.frequency_at(sample)):
            return
        if old:
            self.events["retunes"] += 1
            self._warn(
                "retune", f"the radio was retuned from {old:,.0f} to {new:,.0f} Hz at sample {sample:,}"
            )
        self._tunings = [*self._tunings[-_MOST_TUNINGS:], (sample, new)]

    def _count_loss(self, before: TimeMark, after: TimeMark) -> None:
        if (rate := self.clock.sample_rate) is None:
            self._tell_of_break(after, "the stream does not state its rate: give --sample-rate")
            return
        lost, items = before.lost_until(after, rate), after.sample - before.sample
        # Behind a decimator, the unscaled rate would make it seem that half of the samples or more were lost.
        self._rate_confirmed |= 0 <= round(lost) < items - 1
        if not -1 < lost < LONGEST_GAP:
            self._tell_of_break(after, "the radio's clock was set, or the sample rate is wrong")
        elif not self._rate_confirmed and self._comes_slower_than(_DECIMATED * rate):
            self._tell_of_break(after, "the samples come slower than rx_rate says: give --sample-rate")
        elif lost > 0.5:
            self._lost += round(lost)
            self.events["overflows"] += 1

    def _comes_slower_than(self, rate: float) -> bool:
        (began, first), (now, last) = self._first_arrival, self._last_arrival
        return now - began > _LEAST_SPAN and last - first < rate * (now - began)

    def _tell_of_break(self, mark: TimeMark, reason: str) -> None:
        self.events["tagged_breaks"] += 1
        at = mark.sample + self._lost
        self._warn("break", f"rx_time marks a break of unknown length at sample {at:,}, as {reason}")


def _positive(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None

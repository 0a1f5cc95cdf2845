"""Percentiles of a stream of durations, in fixed memory."""

import bisect
import itertools
import math

_SMALLEST = 1e-6
_STEP = math.log(1.01)
_BINS = 2600  # reaches past a day


class Histogram:
    """Bins that are 1% wide. A percentile is its bin's upper edge, so it is never understated."""

    def __init__(self) -> None:
        self.count = 0
        self.largest = 0.0
        self._bins = [0] * _BINS

    def add(self, seconds: float) -> None:
        index = math.ceil(math.log(max(seconds, _SMALLEST) / _SMALLEST) / _STEP)
        self._bins[min(index, _BINS - 1)] += 1
        self.count += 1
        self.largest = max(self.largest, seconds)

    def percentiles(self, *percents: float) -> list[float]:
        totals = list(itertools.accumulate(self._bins))
        bins = (bisect.bisect_left(totals, totals[-1] * percent / 100) for percent in percents)
        return [min(_SMALLEST * math.exp(index * _STEP), self.largest) for index in bins]

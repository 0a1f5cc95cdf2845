"""A Kalman filter for one quantity that moves along a nearly straight line."""

import math
from dataclasses import dataclass

_OUTLIER, _SLOPED = 4.0, 2.5  # standard deviations


@dataclass(kw_only=True)
class KalmanFilter:
    """A value and its slope, known at one time. Times are in symbols, and may run backwards.

    A pinned filter answers one constant until the measurements rule it out, so that a stream with a steady
    offset, or none, is not given the noise of an estimate.
    """

    time: float = 0.0
    value: float
    variance: float
    wander: float  # the variance that the value gains in one symbol
    slope: float = 0.0
    slope_variance: float
    slope_wander: float
    covariance: float = 0.0
    tolerance: float  # an error that is too small to matter
    mostly_flat: bool = False  # the slope is used only once it is significant, since it is usually zero
    pinned: float | None = None
    doubted: bool = False  # the last measurement was an outlier
    last_variance: float = 0.0  # of that measurement

    def at(self, time: float) -> float:
        """The value to use."""
        if self.pinned is not None:
            return self.pinned
        if self._is_flat:  # the estimate, given a slope of zero
            return self.value - self.slope * self.covariance / self.slope_variance
        return self.expected(time)

    def expected(self, time: float) -> float:
        """The estimate, whether pinned or not."""
        return self.value + self.slope * (time - self.time)

    def spread(self, time: float) -> float:
        """The standard deviation of the estimate."""
        return math.sqrt(self._variances(time)[0])

    def is_settled(self, time: float) -> bool:
        """Whether the estimate is good enough, and another measurement would add little to it."""
        enough = min(0.8 * self.tolerance, math.sqrt(self.last_variance))
        return not self.doubted and self.spread(time) < enough

    def reopen(self, spread: float, slope_spread: float) -> None:
        """Keep the line, but trust it only this far at time zero."""
        self.doubted, self.pinned = False, None
        self.time, self.value, self.slope = 0.0, self.at(0.0), 0.0 if self._is_flat else self.slope
        self.variance, self.covariance, self.slope_variance = spread**2, 0.0, slope_spread**2

    def pin(self, value: float) -> None:
        """Take a value as exact, unless it has been ruled out already."""
        ruled_out = abs(self.value - value) > _OUTLIER * math.sqrt(self.variance) + self.tolerance / 2
        self.pinned = None if ruled_out else value

    def allows(self, time: float, measured: float, variance: float) -> bool:
        """Whether a measurement is no outlier."""
        return (measured - self.expected(time)) ** 2 <= _OUTLIER**2 * (self._variances(time)[0] + variance)

    def correct(self, time: float, measured: float, variance: float, trusted: bool = False) -> None:
        """Take in a measurement. One outlier is ignored unless it is `trusted`; two in a row are a jump."""
        error, (own, covariance, slope_variance) = measured - self.expected(time), self._variances(time)
        outlier = not self.allows(time, measured, variance)
        self.doubted = outlier and not (self.doubted or trusted)
        self.last_variance = variance
        if self.doubted:
            return
        if outlier:
            own += error**2
        total = own + variance
        self.time, self.value = time, self.expected(time) + own / total * error
        self.slope += covariance / total * error
        self.variance, self.covariance = own * variance / total, covariance * variance / total
        self.slope_variance = slope_variance - covariance**2 / total
        if self.pinned is not None:
            self.pin(self.pinned)

    @property
    def _is_flat(self) -> bool:
        return self.mostly_flat and self.slope**2 < _SLOPED**2 * self.slope_variance

    def _variances(self, time: float) -> tuple[float, float, float]:
        span = time - self.time
        moved = self.variance + 2 * span * self.covariance + span**2 * self.slope_variance
        return (
            moved + abs(span) * self.wander,
            self.covariance + span * self.slope_variance,
            self.slope_variance + abs(span) * self.slope_wander,
        )

"""From a radio's samples to slots: conditioning, acquisition and tracking."""

from rxchain.sync.acquisition.search import Found, find_signal
from rxchain.sync.acquisition.timing_metric import TimingMetric, timing_metric
from rxchain.sync.conditioning import Leveller
from rxchain.sync.synchronizer import Synchronizer

__all__ = ["Found", "Leveller", "Synchronizer", "TimingMetric", "find_signal", "timing_metric"]

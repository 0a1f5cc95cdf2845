"""From a radio's samples to slots: levelling, matched filtering, acquisition and tracking."""

from rxchain.sync.acquisition.timing_metric import TimingMetric, timing_metric
from rxchain.sync.levelling import Leveller
from rxchain.sync.synchronizer import Synchronizer

__all__ = ["Leveller", "Synchronizer", "TimingMetric", "timing_metric"]

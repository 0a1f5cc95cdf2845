import numpy as np
import pytest

from flowgraphs.sweeps.tally import ErrorTally, FrameCounts, crossing


def tally_of(missed, sent=100, slots=4):
    return ErrorTally([FrameCounts(sent, int(count), sent - int(count), 0, 0) for count in missed], slots)


def test_missed_and_false_are_kept_apart():
    tally = ErrorTally(
        [FrameCounts(10, 2, 10, 2, 7), FrameCounts(10, 0, 10, 0, 5), FrameCounts(0, 0, 1, 1, 1)], 1
    )
    assert (tally.missed_rate, tally.false_rate, tally.pupe) == pytest.approx((0.1, 0.4, 0.5))
    assert tally.frame_pupes.mean() == pytest.approx(tally.pupe)
    assert tally.total == FrameCounts(20, 2, 21, 3, 13)


@pytest.mark.parametrize("cluster", [1, 5, 25])
def test_the_interval_holds_the_truth_however_errors_cluster(cluster):
    rng = np.random.default_rng(1)
    runs = cluster * rng.binomial(100 // cluster, 0.05, (400, 40))
    low, high = np.array([tally_of(missed).interval() for missed in runs]).T
    assert np.mean((low <= 0.05) & (high >= 0.05)) >= 0.93
    assert np.median(high - low) == pytest.approx(4 * np.sqrt(0.05 * 0.95 * cluster / 4000), rel=0.3)


def test_no_errors_give_a_bound_by_slots():
    assert tally_of([0] * 25).interval() == pytest.approx((0, 1 - 0.025 ** (1 / 100)))


def test_one_frame_says_next_to_nothing():
    low, high = tally_of([5]).interval()
    assert low < 0.001 < 0.9 < high


def test_the_crossing_is_interpolated_in_log_pupe():
    share, interval = crossing(tally_of([20] * 5), tally_of([5] * 5), 0.1)
    assert (share, *interval) == pytest.approx((0.5, 0.5, 0.5))


def test_a_flat_curve_gives_no_interval():
    assert crossing(tally_of([0, 12, 0, 12]), tally_of([9, 0, 9, 0]), 0.05)[1] is None

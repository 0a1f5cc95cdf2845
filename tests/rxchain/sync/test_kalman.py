import numpy as np
import pytest

from rxchain.sync.tracking.kalman import KalmanFilter


def filtered(values):
    kalman = KalmanFilter(
        value=0.0, variance=1e4, wander=0, slope_variance=1.0, slope_wander=0, tolerance=0, mostly_flat=True
    )
    for time, value in enumerate(values):
        kalman.correct(time, value, 1.0)
    return kalman


def test_a_slope_that_may_be_noise_is_not_extrapolated():
    values = 5 + np.random.default_rng(0).normal(size=20)
    assert filtered(values).at(1000) == pytest.approx(values.mean(), abs=1e-3)


def test_a_clear_slope_is():
    assert filtered(5 + 0.5 * np.arange(20)).at(100) == pytest.approx(55, abs=0.2)

import numpy as np
import pytest

from rxchain.sync import timing_metric
from tests.blocks.frontend.recordings import LONG, record
from txsim import Impairments, InputError


def test_the_peak_is_at_the_slot_start_and_the_carrier():
    impairments = Impairments(start=300, carrier_offset=0.004, samples_per_symbol=2.5, dc=1, gain_spread_db=6)
    metric = timing_metric(record(impairments, frames=2).samples, LONG, 2.5)
    start, carrier, score = metric.peak
    assert start == pytest.approx(750, abs=1) and carrier == pytest.approx(0.004, abs=7e-4)
    assert score == metric.scores.max() > 10 * metric.threshold
    assert metric.scores.shape == (len(metric.carriers), len(metric.starts))
    assert metric.pilot_energies.shape == (5, 512) and metric.pilot_energies.max() > 5


@pytest.mark.parametrize("antennas", [1, 16])
def test_noise_stays_under_the_threshold(antennas):
    metric = timing_metric(record(Impairments(dc=3), users=0, antennas=antennas).samples, LONG)
    assert 2 < metric.peak[2] < metric.threshold


def test_the_edge_of_a_run_of_zeros_is_no_peak():
    samples = record(Impairments(samples_per_symbol=3.3, rolloff=1), users=0, antennas=50, frames=2).samples
    samples[7000:11_000] = 0
    metric = timing_metric(samples, LONG, 3.3, rolloff=1)
    assert metric.peak[2] < metric.threshold


def test_zeros_score_nothing_and_one_slot_is_too_little():
    assert timing_metric(np.zeros((3072, 2), np.complex64), LONG).peak[2] == 0
    with pytest.raises(InputError, match="two slots"):
        timing_metric(np.zeros((2000, 2), np.complex64), LONG)

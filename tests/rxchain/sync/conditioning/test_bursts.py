import numpy as np
import pytest

from rxchain.sync.conditioning.bursts import BurstCanceller
from txsim import PRESETS, Channel, ChannelModel, Impairments, Interferer, Population, simulate_recording
from txsim.pulse import Pulse

LONG = PRESETS["long"].waveform


def record(waveform, users, channel, **faults):
    sent = [Population(users).transmit(waveform, frame) for frame in range(3)]
    return np.vstack([samples for _, samples in simulate_recording(sent, channel, Impairments(**faults), 0)])


def cancel(waveform, rate, samples, chunk=10**9):
    canceller, starts = BurstCanceller(waveform, Pulse(rate)), range(0, len(samples), chunk)
    runs = [run for start in starts for run in canceller.push(start, samples[start : start + chunk])]
    return np.vstack([run for _, run in [*runs, *canceller.finish()]]), canceller


@pytest.mark.parametrize("kind", ["fsk", "ook", "chirp"])
@pytest.mark.parametrize(("antennas", "left"), [(8, 0.2), (1, 3)])
def test_a_burst_is_cancelled_and_the_rest_is_untouched(kind, antennas, left):
    channel, burst = Channel(antennas=antennas, ebn0_db=0), Interferer(kind=kind, power_db=25, duty=0.3)
    clean, hit = (record(LONG, 9, channel, samples_per_symbol=4, interferers=some) for some in ((), (burst,)))
    output, canceller = cancel(LONG, 4, hit)
    assert np.mean(np.abs(hit - clean) ** 2) > 10 > left > np.mean(np.abs(output - clean) ** 2)
    for start in range(0, len(hit), 512):
        if np.array_equal(*(samples[max(start - 512, 0) : start + 1024] for samples in (hit, clean))):
            assert not canceller.hit(start, start + 512)
            assert np.array_equal(output[start : start + 512], clean[start : start + 512])
    assert np.array_equal(output, cancel(LONG, 4, hit, chunk=999)[0])


@pytest.mark.parametrize(
    ("preset", "antennas", "rate"), [("long", 1, 1), ("long", 1, 4), ("short", 4, 2), ("long-tuned", 8, 1)]
)
def test_a_strong_user_is_no_burst(preset, antennas, rate):
    waveform = PRESETS[preset].waveform
    channel = Channel(antennas=antennas, ebn0_db=15, model=ChannelModel(power_spread_db=30))
    samples = record(waveform, 2, channel, samples_per_symbol=rate)
    assert np.array_equal(cancel(waveform, rate, samples)[0], samples)


def test_a_tone_that_was_always_there_is_left_to_the_receiver():
    samples = record(LONG, 9, Channel(antennas=2, ebn0_db=0, model=ChannelModel(jammer_db=20)))
    assert np.array_equal(cancel(LONG, 1, samples)[0], samples)

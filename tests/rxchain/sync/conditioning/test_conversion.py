import numpy as np
import pytest

from rxchain.sync.conditioning.conversion import Band, DownConverter
from rxchain.sync.conditioning.spectrum import coarse_carriers, periodogram
from txsim import PRESETS, Channel, Impairments, InputError, Interferer, Population, simulate_recording
from txsim.channel.noise import complex_normal


def tone(frequency, rate, first, count):
    return np.exp(2j * np.pi * frequency / rate * (first + np.arange(count)))[:, None].astype(np.complex64)


def convert(converter, runs):
    return [*(out for run in runs for out in converter.push(*run)), *converter.finish()]


def joined(runs):
    return np.vstack([samples for _, samples in runs])


@pytest.mark.parametrize(("rate", "carrier"), [(1, 0.2), (1.6, 0.05), (4, 1.9), (24, -7.3), (208.3, 55.5)])
def test_the_channel_passes_with_no_delay_and_its_energy(rate, carrier):
    band, first = Band(rate), 12_345
    converter = DownConverter(band, carrier)
    runs = convert(converter, [(first, tone(converter.carrier + 0.4, rate, first, round(1500 * rate)))])
    output, new_rate = joined(runs), band.pulse.samples_per_symbol
    expected = tone(0.4, new_rate, runs[0][0], len(output)) * np.sqrt(band.decimation)
    assert converter.carrier == pytest.approx(carrier, abs=0.001)
    assert len(output) == pytest.approx(1500 * new_rate, abs=2)
    np.testing.assert_allclose(output[300:-300], expected[300:-300], rtol=0.01)


@pytest.mark.parametrize(("rate", "carrier"), [(4, 0), (4, 0.5), (24, 3)])
@pytest.mark.parametrize("distance", [0.83, -1.4])
def test_a_neighbour_is_down_by_80_db(rate, carrier, distance):
    runs = [(0, tone(carrier + distance, rate, 0, 1500 * rate))]
    assert np.abs(joined(convert(DownConverter(Band(rate), carrier), runs))[300:-300]).max() < 1e-4


def test_a_clean_stream_at_the_centre_is_untouched():
    samples = complex_normal(np.random.default_rng(0), (20_000, 2))
    assert np.array_equal(joined(convert(DownConverter(Band(4)), [(0, samples)])), samples)


def test_gaps_are_kept_however_the_input_is_cut():
    samples = complex_normal(np.random.default_rng(0), (60_000, 2))
    outputs = []
    for chunk in (30_000, 1000):
        runs = [(at + 1201 * (at >= 30_000), samples[at : at + chunk]) for at in range(0, 60_000, chunk)]
        outputs.append(convert(DownConverter(Band(24), 5), runs))
        kept = np.concatenate([start + np.arange(len(run)) for start, run in outputs[-1]])
        assert kept.tolist() == [*range(2728), *range(2837, 5564)]
    assert np.array_equal(*map(joined, outputs))


@pytest.mark.parametrize("rate", [0.5, 1.2, 2e6, np.nan])
def test_an_impossible_rate_is_refused(rate):
    with pytest.raises(InputError, match="samples per symbol"):
        Band(rate)


@pytest.mark.parametrize("seed", range(3))
def test_the_spectrum_gives_the_carrier_of_a_signal_under_the_noise_between_neighbours(seed):
    band, waveform = Band(6), PRESETS["long"].waveform
    neighbours = tuple(Interferer(kind="carrier", power_db=50, frequency=place) for place in (-1.1, 2))
    radio = Impairments(samples_per_symbol=6, carrier_offset=-1.234, interferers=neighbours)
    sent = [Population(15).transmit(waveform, frame, seed) for frame in range(3)]
    samples = joined(simulate_recording(sent, Channel(antennas=8, ebn0_db=-3), radio, seed))
    best = coarse_carriers(band, [periodogram(band, part) for part in np.array_split(samples, 9)])[0]
    assert abs(best.frequency + 1.234) < min(3 * best.error, 0.03)


def test_noise_and_silence_give_no_carrier():
    noise = complex_normal(np.random.default_rng(0), (8, 8192, 4))
    for stretches in (noise, 0 * noise, noise[:, :10]):
        assert coarse_carriers(Band(8), [periodogram(Band(8), samples) for samples in stretches]) == []

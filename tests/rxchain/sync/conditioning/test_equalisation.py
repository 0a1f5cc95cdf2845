import numpy as np
import pytest

from rxchain.sync.conditioning import equalisation
from rxchain.sync.conditioning.equalisation import Leveller
from rxchain.sync.conditioning.survey import Correction, survey
from txsim import PRESETS, Channel, ChannelModel, Population, simulate_frame
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse


def noise(*shape):
    return complex_normal(np.random.default_rng(0), shape)


def level(samples, rate=1, live=True, chunk=10**9):
    leveller, starts = Leveller(Pulse(rate), 1024, samples.shape[1], live), range(0, len(samples), chunk)
    runs = [run for start in starts for run in leveller.level(start, samples[start : start + chunk])]
    return [run for _, run in [*runs, *leveller.finish()]], leveller


def test_the_kernel_is_the_plain_formula_and_keeps_missing_samples_at_zero():
    samples, dc, gains = noise(50, 7), noise(7), np.linspace(0, 2, 7, dtype=np.float32)
    samples[3] = 0
    expected = np.where(samples == 0, 0, (samples - dc) * gains)
    np.testing.assert_allclose(Correction(dc, gains).apply(samples), expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_gains_dc_and_dead_antennas_are_undone_and_the_mean_level_is_kept(scale):
    gains = scale * np.array([0.5, 2, 1, 0.25, 4, 0, 1e-3, 0], np.float32)
    runs, leveller = level(
        (noise(8192, 8) + np.complex64(2 - 1j)) * gains + np.float32(scale * (np.arange(8) == 7))
    )
    levelled = np.vstack(runs) / scale
    assert leveller.levels.dead.tolist() == [False] * 5 + [True] * 3
    np.testing.assert_allclose(levelled.std(axis=0), [1] * 5 + [0] * 3, atol=0.03)
    assert np.abs(levelled.mean(axis=0)).max() < 0.04


@pytest.mark.parametrize(
    ("users", "ebn0_db", "model"),
    [
        (100, -11, ChannelModel()),
        (6, 25, ChannelModel()),
        (30, -5, ChannelModel(jammer_db=10, jammer_frequency=0.1)),
    ],
)
def test_a_clean_stream_is_not_even_copied(users, ebn0_db, model):
    channel = Channel(antennas=32, ebn0_db=ebn0_db, model=model)
    frames = [
        simulate_frame(PRESETS["long"].waveform, Population(users), channel, frame=k)[1] for k in range(3)
    ]
    samples = np.vstack(frames)
    assert all(np.shares_memory(run, samples) for run in level(samples)[0])


def test_a_strong_pilot_on_row_0_survives_the_removal_of_dc():
    samples = noise(8192, 4) + 1
    samples[1024:1536] += 10
    levelled = np.vstack(level(samples)[0])
    np.testing.assert_allclose(levelled[1024:1536].mean(axis=0), 10, atol=0.15)
    assert np.abs(levelled[2048:].mean(axis=0)).max() < 0.05


def test_invalid_samples_become_zeros_and_spoil_nothing_else():
    samples = noise(8192, 4) + 1
    samples[5, 1], samples[2000], samples[3000, 2] = np.nan, np.inf, 1e30
    runs, leveller = level(samples)
    levelled = np.vstack(runs)
    assert leveller.invalid_samples == 3
    assert np.count_nonzero(levelled == 0) == 6
    np.testing.assert_allclose(levelled.std(axis=0), 1, atol=0.03)


def test_a_change_of_gain_is_followed():
    samples = noise(100 * 1024, 6)
    samples[20_000:, :2] *= 5
    spread = np.vstack(level(samples)[0])[-8192:].std(axis=0)
    assert spread.max() / spread.min() < 1.1


def test_a_steady_stream_is_seldom_surveyed_and_a_late_change_is_still_followed(monkeypatch):
    surveys = []
    monkeypatch.setattr(equalisation, "survey", lambda *block: surveys.append(1) or survey(*block))
    samples = noise(1300 * 1024, 3)
    level(samples)
    assert len(surveys) <= 15
    samples[1200 * 1024 :, 0] *= 5
    spread = np.vstack(level(samples)[0])[-8192:].std(axis=0)
    assert spread.max() / spread.min() < 1.1


def test_a_clean_stream_is_given_out_from_its_first_block_on():
    leveller, samples = Leveller(Pulse(), 1024, 8), noise(8, 1024, 8)
    assert [len(list(leveller.level(1024 * k, block))) for k, block in enumerate(samples)] == [1] * 8


@pytest.mark.parametrize("settling", [1, 5, 20])
def test_dc_that_settles_is_followed(settling):
    clean = noise(30 * 2048, 4)
    dc = 10 * np.exp(-np.arange(len(clean)) / (settling * 2048))[:, None] * np.array([1, 1j, -0.5, 0.1])
    runs, _ = level((clean + dc).astype(np.complex64), rate=2)
    assert np.abs(np.vstack(runs) - clean).mean() < 0.05


@pytest.mark.parametrize("gains", [[3, 3, 3, 3], [0.25, 0.25, 0.25, 0.25], [1, 1, 2, 0.5]])
@pytest.mark.parametrize("at", [9000, 30_700, 45_000])
def test_a_step_of_gain_in_a_file_is_undone_from_where_it_came(gains, at):
    clean = noise(24 * 2048, 4)
    samples = clean + np.complex64(0.5)
    samples[at:] *= np.float32(gains)
    runs, leveller = level(samples, rate=2, live=False)
    wrong = np.abs(np.vstack(runs) - clean).max(axis=1) > 0.4
    assert leveller.steps == 1 and wrong.sum() < 20


@pytest.mark.parametrize("live", [False, True])
def test_the_output_does_not_depend_on_how_the_input_is_cut(live):
    samples = noise(60_000, 3) + (5 * np.exp(-np.arange(60_000) / 4000)).astype(np.float32)[:, None]
    samples[41_000:] *= 3
    whole, cut = (np.vstack(level(samples, 2, live, chunk)[0]) for chunk in (60_000, 777))
    assert np.array_equal(whole, cut)

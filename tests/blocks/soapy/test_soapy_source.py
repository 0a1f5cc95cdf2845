import contextlib
import ctypes.util
import time

import numpy as np
import pytest

from blocks.soapy import SoapySource, library, source
from tests.blocks.gnuradio.peers import PATIENCE, until
from tests.blocks.soapy.player import player
from txsim import InputError

RATE, LENGTH = 100_000, 20_000
SAMPLES = np.random.default_rng(0).normal(size=(LENGTH, 6)).astype(np.float32).view(np.complex64)
NEW_YEAR = 1_767_225_600 * 10**9  # of 2026


@pytest.fixture
def radio(tmp_path):
    SAMPLES.tofile(tmp_path / "samples")
    with contextlib.ExitStack() as opened:

        def open_radio(driver=None, **settings):
            arguments = player(tmp_path / "samples", channels=3, log=tmp_path / "log", **driver or {})
            settings = {"sample_rate": RATE, "frequency": 868e6, "frame_length": 1} | settings
            return opened.enter_context(contextlib.closing(SoapySource(arguments, **settings)))

        yield open_radio


def take(radio, count):
    """The samples, and the index of each."""
    packets = until(radio.packets(count), lambda given: sum(len(run.samples) for run in given) == count)
    indices = [packet.start + np.arange(len(packet.samples)) for packet in packets]
    return np.concatenate([packet.samples for packet in packets]), np.concatenate(indices)


def test_short_reads_and_timeouts_lose_nothing_and_channels_start_together(radio, tmp_path):
    samples, indices = take(opened := radio(channels=[2, 0]), LENGTH)
    assert np.array_equal(samples, SAMPLES[:, [2, 0]]) and np.array_equal(indices, range(LENGTH))
    assert opened.counters() == {"samples_read": LENGTH, "overflows": 0, "untimed_overflows": 0}
    opened.close()
    assert (tmp_path / "log").read_text().split() == ["activate", "deactivate", "close", "unmake"]


@pytest.mark.parametrize("silent", [0, 1])
@pytest.mark.parametrize("lost", [1, 4321])
def test_timestamps_measure_an_overflow(radio, silent, lost):
    opened = radio({"lose_at": 5000, "lose": lost, "silent": silent, "epoch": NEW_YEAR}, sample_rate=3e6)
    samples, indices = take(opened, LENGTH - lost)
    assert np.array_equal(indices, np.r_[:5000, 5000 + lost : LENGTH])
    assert np.array_equal(samples, SAMPLES[indices, :1])
    assert (opened.counters()["overflows"], opened.counters()["untimed_overflows"]) == (1, 0)


def test_an_overflow_without_timestamps_is_counted_as_of_unknown_length(radio):
    opened = radio({"lose_at": 5000, "lose": 300, "untimed": 1}, channels=[0, 1])
    assert np.array_equal(take(opened, 9000)[1], range(9000))
    assert (opened.counters()["overflows"], opened.counters()["untimed_overflows"]) == (1, 1)


def test_a_clock_that_is_set_is_no_gap_and_gives_the_time_from_then_on(radio):
    opened = radio({"epoch": NEW_YEAR, "set_at": 5000})
    assert np.array_equal(take(opened, LENGTH)[1], range(LENGTH))
    assert opened.clock.iso(1234) == "2026-01-01T00:00:00.012340Z"
    assert opened.clock.iso(15_000) == "2027-01-01T00:00:00.150000Z"
    assert opened.counters()["overflows"] == 0


def test_a_clock_that_counts_from_power_on_gives_way_to_the_hosts(radio):
    take(opened := radio({"epoch": 5 * 10**9}), 100)
    assert opened.clock.time_ns(0) == pytest.approx(time.time_ns(), abs=PATIENCE * 1e9)


def test_the_backlog_of_a_stalled_receiver_is_bounded(radio, monkeypatch):
    monkeypatch.setattr(source, "_MAX_BACKLOG_BYTES", 8000)
    opened = radio({"fail_at": LENGTH})
    packets = opened.packets()
    given = until(packets, bool)
    opened._thread.join(PATIENCE)
    with pytest.raises(RuntimeError):
        given += filter(None, packets)
    assert opened.counters()["samples_read"] <= 2 * (1000 + RATE // 100)
    assert all(np.array_equal(run.samples, SAMPLES[run.start :][: len(run.samples), :1]) for run in given)


def test_the_settings_are_those_that_the_radio_really_made(radio):
    opened = radio(sample_rate=3e6, gain=70)
    assert (opened.sample_rate, opened.frequency, opened.gain) == (40e6 / 13, 868e6, 50)
    assert str(opened) == "868 MHz, 3,076,923.077 samples/s, gain 50 dB, channel 0"
    assert opened.warnings == [
        "The radio set its sample rate to 3,076,923.077 Hz, and not to 3,000,000 Hz.",
        "The radio set its gain to 50 dB, and not to 70 dB.",
    ]


def test_a_broken_stream_gives_its_samples_and_then_the_cause(radio):
    opened = radio({"fail_at": 3000})
    with pytest.raises(RuntimeError, match=r"broke off \(STREAM_ERROR\). Check its cable"):
        list(opened.packets())
    assert opened.counters()["samples_read"] >= 3000


def test_a_silent_radio_ends_the_stream_after_the_idle_timeout(radio):
    assert sum(len(run.samples) for run in radio(idle_timeout=0.5).packets() if run) == LENGTH


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channels": [3]}, "3 receive channels, numbered from 0"),
        ({"sample_rate": 30e6}, r"cannot take 30,000,000 samples a second \(rate out of range\)"),
    ],
)
def test_a_setting_that_the_radio_lacks_is_refused_and_frees_it(radio, tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        radio(**settings)
    assert (tmp_path / "log").read_text() == "unmake\n"


def test_a_missing_radio_or_library_is_explained(tmp_path, monkeypatch):
    arguments = player(tmp_path / "absent")
    with pytest.raises(InputError, match=r"\(no such capture\).*SoapySDRUtil --find"):
        SoapySource(arguments, sample_rate=RATE, frequency=868e6)
    library._library.cache_clear()
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: None)
    with pytest.raises(InputError, match=r"not installed.*apt install"):
        SoapySource(arguments, sample_rate=RATE, frequency=868e6)

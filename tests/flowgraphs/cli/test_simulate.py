"""Devices, a radio's faults and a user's own channel, from the command line."""

import json
import sys

import numpy as np
import pytest

from blocks.formats import open_capture
from tests.blocks.formats.forms import read_all
from txsim import PRESETS, Channel, ChannelModel, Impairments, Interferer, Population, simulate_recording

SMALL = "--users", 6, "--antennas", 8, "--ebn0", 6, "--frames", 2
OFFSETS = "--user-carrier-offset", 0.002, "--user-timing-offset", 4


def lines(path):
    return {each["payload"]: each for each in map(json.loads, path.read_text().splitlines())}


def stated(folder):
    return json.loads((folder / "a.sigmf-meta").read_text())["global"]


def test_run_finds_the_offsets_that_the_truth_states(urasdr, tmp_path):
    urasdr("run", *SMALL, *OFFSETS, "--layout", "threads", "--out", "out", "--truth", "truth")
    sent, found = lines(tmp_path / "truth"), lines(tmp_path / "out")
    assert len(sent) == 12 and found.keys() == sent.keys()
    assert max(abs(each["timing_offset"]) for each in sent.values()) > 2
    for payload, each in sent.items():
        assert found[payload]["timing_offset"] == pytest.approx(each["timing_offset"], abs=0.1)
        assert found[payload]["carrier_offset"] == pytest.approx(each["carrier_offset"], abs=5e-5)


@pytest.mark.parametrize(
    ("options", "ranges", "samples_per_symbol"),
    [((), [0, 0], None), (OFFSETS, [0.002, 4], 2), (("--user-timing-offset", 40), [0, 40], 2)],
)
def test_a_capture_records_the_ranges(urasdr, tmp_path, options, ranges, samples_per_symbol):
    result, keys = urasdr("simulate", "a", *SMALL, *options), stated(tmp_path)
    assert [keys["urasdr:user_carrier_offset"], keys["urasdr:user_timing_offset"]] == ranges
    assert keys.get("urasdr:samples_per_symbol") == samples_per_symbol
    assert ("searches only" in result.err) == (ranges[1] > 16)


def test_faults_in_hertz_and_seconds_are_those_of_the_library(urasdr, tmp_path):
    faults = """--symbol-rate 50k --sample-rate 0.4M --tune 75k --frequency 868M --carrier-ppm 5 --swap-iq
    --carrier-drift 200 --phase-noise 20 --antenna-delays 0,1.5 --dc 3 --dc-settling 0.05 --gain-step 900:-6
    --neighbour 30:-100k --bursts fsk:20 --bursts Chirp:10:5k:0.2"""
    assert urasdr("simulate", "a", *SMALL, *OFFSETS, *faults.split()).status == 0
    impairments = Impairments(
        samples_per_symbol=8,
        carrier_offset=(75_000 + 4340) / 50e3,
        inverted=True,
        carrier_drift=8e-8,
        linewidth=4e-4,
        antenna_delays=(0, 1.5),
        dc=3,
        dc_settling=2500,
        gain_steps=((900, -6),),
        interferers=(
            Interferer(power_db=30, frequency=-2),
            Interferer(kind="fsk", power_db=20),
            Interferer(kind="chirp", power_db=10, frequency=0.1, duty=0.2),
        ),
    )
    channel = Channel(
        antennas=8, ebn0_db=6, model=ChannelModel(user_carrier_offset=0.002, user_timing_offset=4)
    )
    frames = [Population(6).transmit(PRESETS["long"].waveform, frame) for frame in range(2)]
    expected = np.vstack([run for _, run in simulate_recording(frames, channel, impairments)])
    capture = open_capture([tmp_path / "a.sigmf-meta"])
    np.testing.assert_allclose(read_all(capture), expected, atol=1e-3)
    assert (capture.sample_rate, capture.frequency, capture.metadata.tune) == (400e3, 868e6, -75e3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--carrier-ppm 4", "--frequency"),
        ("--tune 100k", "--sample-rate of 335,000"),
        ("--sample-rate 1M --symbol-rate 100k --samples-per-symbol 4", "leave that out"),
        ("--neighbour 60:100k", "outside the recorded band"),
        ("--neighbour 60:far", "as in 60:100k, not '60:far'"),
        ("--bursts fsk", "as in fsk:20"),
        ("--bursts lora:20", "fsk, ook, chirp"),
        ("--antenna-delays 1,2,3 --antennas 2", "3 antenna delays for 2"),
        ("--gain-step 5", "as in 5000:-6"),
        ("--channel txsim:SionnaPaths", "no arguments"),
        ("--channel txsim:Waveform", "subclass of txsim.Fading"),
        ("--power-control", "--channel-paths"),
        ("--channel-paths absent.npz", "cannot read"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(urasdr, tmp_path, options, words):
    result = urasdr("simulate", "a", *options.split())
    assert result.status == 2 and words in result.err
    assert not list(tmp_path.iterdir())


def test_a_class_in_the_current_folder_is_the_channel(urasdr, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "first_antenna.py").write_text("""
import numpy as np
from txsim import Fading, Paths

class Only(Fading):
    def draw(self, users, antennas, random):
        return Paths(np.tile(np.eye(1, antennas), (users, 1, 1)))
""")
    urasdr("simulate", "a", "--channel", "first_antenna:Only", "--antennas", 2, "--ebn0", 20, "--frames", 1)
    powers = read_all(open_capture([tmp_path / "a.sigmf-meta"])).var(axis=0)
    assert powers[0] > 100 and powers[1] == pytest.approx(1, rel=0.1)

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.grid import experiment_grid, parse_variations
from flowgraphs.sweeps.values import finite, parse_values
from txsim import SionnaPaths
from txsim._support.errors import InputError
from txsim.channel.model import ChannelModel
from txsim.waveform import Waveform

BASE = Experiment(waveform=Waveform(), receiver="paper", users=100, antennas=2, ebn0_db=0)


@pytest.mark.parametrize(
    ("texts", "convert", "values"),
    [
        (["100, 300", "100", "500"], int, [100, 300, 500]),
        (["100:350:100"], int, [100, 200, 300]),
        (["-0.3:0:0.1,−5"], finite, [-0.3, -0.2, -0.1, 0, -5]),
        (["3:1:-1", "7:8"], int, [3, 2, 1, 7, 8]),
    ],
)
def test_lists_and_ranges(texts, convert, values):
    assert parse_values("--x", texts, convert) == values


@pytest.mark.parametrize("text", ["", "1,,2", "nan", "1:2:0", "2:1", "0:1e9", "1:2:3:4", "a:b"])
def test_bad_lists_are_refused(text):
    with pytest.raises(InputError):
        parse_values("--x", [text], finite)


@settings(derandomize=True, deadline=None)
@given(st.text("0123456789-.,:e n", max_size=12))
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = parse_values("--x", [text], finite)
    except InputError:
        return
    assert values and np.isfinite(values).all()


def test_waveform_fields_and_channel_options_combine():
    axes = parse_variations(["pilot-length=64,256", "correlation=0,0.5", "whiten=False"])
    experiments = experiment_grid(BASE, axes, frame_length=3200)
    assert [
        (t.waveform.pilot_length, t.waveform.slots, t.model.correlation, t.waveform.whiten)
        for t in experiments
    ] == [
        (64, 5, 0, False),
        (256, 3, 0, False),
        (64, 5, 0.5, False),
        (256, 3, 0.5, False),
    ]
    assert len({experiment.key for experiment in experiments}) == 4


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean pilot_length"):
        parse_variations(["pilot_lenght=64"])


def test_a_key_ignores_how_a_number_is_written():
    assert replace(BASE, ebn0_db=-0.0).key == BASE.key != replace(BASE, ebn0_db=0.25).key


def test_a_key_follows_the_content_of_a_vector_file(tmp_path):
    keys = []
    for name, vectors in [("a.npy", [[1, 1j]]), ("b.npy", [[1, 1j]]), ("a.npy", [[1, 2], [2, 1]])]:
        np.save(tmp_path / name, vectors)
        keys.append(replace(BASE, model=ChannelModel(vectors=tmp_path / name)).key)
    assert keys[0] == keys[1] != keys[2]


def test_a_key_follows_the_content_and_the_fields_of_sionnas_paths(tmp_path):
    def keys(name, gain):
        gains = np.array([1, gain]).reshape(1, 1, 2, 1, 1, 1, 1) + 0j
        np.savez(tmp_path / name, a=gains, tau=np.zeros((1, 1, 1, 1)))
        fading = SionnaPaths(tmp_path / name)
        axes = parse_variations(["symbol_rate=1e5,2e5"], fading=fading)
        return {each.key for each in experiment_grid(replace(BASE, model=ChannelModel(fading=fading)), axes)}

    assert keys("a.npz", 2) == keys("b.npz", 2)
    assert len(keys("a.npz", 2) | keys("c.npz", 3)) == 4

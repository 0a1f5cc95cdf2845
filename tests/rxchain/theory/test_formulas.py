from dataclasses import replace

import numpy as np
import pytest

from rxchain import theory
from txsim._support.errors import InputError
from txsim.presets import PRESETS

LONG = PRESETS["long"].waveform


@pytest.mark.parametrize(
    ("antennas", "users", "expected_db"),
    [
        (50, 100, -11.36),
        (50, 300, -10.96),
        (50, 500, -9.98),
        (100, 100, -13.68),
        (100, 500, -12.85),
        (200, 500, -15.03),
    ],
)
def test_required_ebn0_matches_a_separate_implementation(antennas, users, expected_db):
    assert theory.Analysis(LONG, users, antennas).required_ebn0_db(0.05) == pytest.approx(
        expected_db, abs=0.02
    )


def test_a_target_below_the_floor_has_no_answer():
    analysis = theory.Analysis(LONG, 800, 50)
    assert analysis.floor() > 0.05
    assert analysis.required_ebn0_db(0.05) is None


@pytest.mark.parametrize("stages", [1, 2, 3, 4])
@pytest.mark.parametrize(("users", "slots"), [(1, 1), (1, 3), (40, 1), (300, 3)])
def test_pupe_is_a_probability_that_falls_with_ebn0(stages, users, slots):
    analysis = theory.Analysis(replace(LONG, pilot_stages=stages, slots=slots), users, 50)
    curve = np.array([analysis.pupe(ebn0_db) for ebn0_db in (-100, -20, -13, -11, -5, 100)])
    assert curve[0] == pytest.approx(1)
    assert np.all(np.diff(curve) <= 1e-9)
    assert 0 <= curve[-1] < 0.5


def test_repeats_count_as_antennas_and_cost_their_energy():
    repeated = theory.Analysis(replace(LONG, repeats=10), 100, 5).required_ebn0_db(0.05)
    assert repeated == pytest.approx(theory.Analysis(LONG, 100, 50).required_ebn0_db(0.05) + 10, abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "users", "case"),
    [
        ({"encode_pilot_bits": False}, 100, "WOPBE"),
        ({"group_powers": (1, 2)}, 100, "MSUG"),
        ({}, 0, "no users"),
        ({}, 10**9, "1024 users in a slot"),
    ],
)
def test_cases_outside_the_analysis_are_named(fields, users, case):
    with pytest.raises(theory.NotCoveredError, match=case):
        theory.Analysis(replace(LONG, **fields), users, 50)


@pytest.mark.parametrize(
    ("preset", "users", "doubts"), [("long", 700, 0), ("long", 800, 1), ("short", 100, 1), ("single", 100, 2)]
)
def test_doubtful_cases_carry_caveats(preset, users, doubts):
    assert len(theory.Analysis(PRESETS[preset].waveform, users, PRESETS[preset].antennas).caveats()) == doubts


@pytest.mark.parametrize("target", [0, 1, float("nan")])
def test_an_impossible_target_is_refused(target):
    with pytest.raises(InputError, match="target"):
        theory.Analysis(LONG, 100, 50).required_ebn0_db(target)


def test_multiplications():
    detection = 256**2 * 50 * 2 * 3
    assert theory.multiplications(LONG, 300, 50) == detection + 1024 * 300 * (50 + 100)
    assert theory.multiplications(LONG, 3, 50) == detection + 1024 * 3 * (50 + 1)
    wopbe = theory.multiplications(PRESETS["long-wopbe"].waveform, 300, 50, iisd_iterations=2)
    assert wopbe == detection + (1024**2 + 50**2 + 50 * 1024) * 2 * 2 * 300
    assert theory.fasura_multiplications(300, 50) == 50 * 3200 * 2**16 + 300 * (3200 * 50 + 3200**2)

import numpy as np
import pytest

from txsim._support.errors import InputError
from txsim.power_allocation import NoAllocationError, allocate_powers
from txsim.presets import PRESETS

SHORT = PRESETS["short"].waveform


def group_sinrs(waveform, users, antennas, ebn0_db):
    """β'_g, as the paper prints it."""
    powers = np.array(waveform.data_powers(ebn0_db))
    k0 = users / (waveform.slots * waveform.groups)
    delta = 1 + waveform.slot_energy / waveform.slot_length * k0 * (np.cumsum(powers) - powers)
    rho = 1 - k0 * np.arange(waveform.groups)[::-1] / waveform.slot_length
    gain = waveform.pilot_length * waveform.pilot_power_ratio
    signal = rho * antennas * waveform.repeats * powers**2 + delta * powers / gain
    return signal / ((powers * (k0 - 1) + delta) * (powers + delta / (rho * gain)))


@pytest.mark.parametrize(
    ("name", "groups", "users", "ebn0_db"),
    [
        ("short", 3, 500, -9),
        ("short", 10, 1200, 0),
        ("long-msug", 18, 1000, -4),
        ("single-dense", 6, 1500, 25),
    ],
)
def test_all_groups_meet_the_same_sinr(name, groups, users, ebn0_db):
    preset = PRESETS[name]
    waveform = allocate_powers(
        preset.waveform, groups, users=users, antennas=preset.antennas, ebn0_db=ebn0_db
    )
    sinrs = group_sinrs(waveform, users, preset.antennas, ebn0_db)
    assert sinrs == pytest.approx([sinrs[0]] * groups, rel=1e-4)
    assert np.mean(waveform.group_powers) == pytest.approx(1, rel=1e-5)
    assert np.all(np.diff(waveform.group_powers) > 0)


def test_one_group_replaces_any_powers_already_there():
    grouped = allocate_powers(SHORT, 3, users=500, antennas=100, ebn0_db=-9)
    assert allocate_powers(grouped, 1, users=500, antennas=100, ebn0_db=-9) == SHORT


def test_with_no_users_the_powers_are_equal():
    assert allocate_powers(SHORT, 3, users=0, antennas=100, ebn0_db=-9).group_powers == (1, 1, 1)


@pytest.mark.parametrize(
    ("groups", "users", "ebn0_db", "cause"),
    [(3, 8000, 0, "192 samples"), (3, 400, -30, "noise drowns"), (256, 400, 100, "90 dB")],
)
def test_a_load_with_no_allocation_says_why(groups, users, ebn0_db, cause):
    with pytest.raises(NoAllocationError, match=cause):
        allocate_powers(SHORT, groups, users=users, antennas=100, ebn0_db=ebn0_db)


@pytest.mark.parametrize(
    ("groups", "users", "antennas", "ebn0_db"),
    [(0, 1, 1, 0), (257, 1, 1, 0), (2, -1, 1, 0), (2, 1, 0, 0), (2, 1, 1, float("nan"))],
)
def test_impossible_numbers_are_refused(groups, users, antennas, ebn0_db):
    with pytest.raises(InputError):
        allocate_powers(SHORT, groups, users=users, antennas=antennas, ebn0_db=ebn0_db)

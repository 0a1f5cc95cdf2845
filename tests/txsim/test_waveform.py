import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from txsim import PRESETS, InputError, Link, Waveform
from txsim.crc import POLYNOMIALS, crc


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pilot_lenght": 64}, "did you mean pilot_length"),
        ({"colour": 1}, "the fields are payload_bits"),
        ({"pilot_length": 100}, "pilot_length must be a power of two"),
        ({"pilot_stages": 5}, "from 1 to 4"),
        ({"slots": True}, "slots must be a whole number"),
        ({"crc_bits": 7}, "crc_bits must be one of"),
        ({"whiten": "yes"}, "true or false"),
        ({"pilot_power_ratio": float("nan")}, "pilot_power_ratio must be a number"),
        ({"group_powers": [2, 1]}, "ascending"),
        ({"payload_bits": 16}, "leaves none"),
        ({"data_length": 32}, "111 message and CRC bits do not fit"),
    ],
)
def test_a_bad_field_is_named(fields, cause):
    with pytest.raises(InputError, match=cause):
        Waveform.from_fields(fields)


@pytest.mark.parametrize("name", PRESETS)
def test_fields_come_back(name):
    assert Waveform.from_fields(PRESETS[name].waveform.to_fields()) == PRESETS[name].waveform


def test_powers_follow_the_definition_of_ebn0():
    waveform = Waveform(repeats=2, group_powers=(1, 3))
    low, high = waveform.data_powers(3.0, noise_power=0.5)
    assert high == pytest.approx(3 * low)
    assert 2 * (512 * 0.66 + 512) * (low + high) / 2 / (100 * 0.5) == pytest.approx(10**0.3)


@pytest.mark.parametrize("change", [{"users": -1}, {"ebn0_db": float("nan")}, {"noise_power": 0}])
def test_an_impossible_link_is_refused(change):
    with pytest.raises(InputError):
        Link(**{"users": 1, "ebn0_db": 0} | change)


@given(st.lists(st.integers(0, 1), min_size=1, max_size=600), st.sampled_from(list(POLYNOMIALS)))
def test_the_crc_is_the_inverted_remainder_of_long_division(bits, width):
    register = 0
    for bit in [*bits, *[0] * width]:
        register = register << 1 | bit
        register ^= POLYNOMIALS[width] * (register >> width)
    assert "".join(map(str, 1 - crc(np.array([bits], np.uint8), width)[0])) == f"{register:0{width}b}"

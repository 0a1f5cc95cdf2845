"""What both receivers must do, on every scheme."""

from dataclasses import replace

import numpy as np
import pytest

from rxchain import JointReceiver, PaperReceiver
from rxchain.receiver import UnusableSlotError
from txsim import PRESETS, Channel, InputError, Link, Population, Waveform, simulate_frame, split_slots

SHORT, SINGLE = PRESETS["short"].waveform, PRESETS["single"].waveform
SCHEMES = {
    "ms-mra": (Waveform(), 50, 60, -10),
    "ms-mra-wopbe": (Waveform(encode_pilot_bits=False), 50, 40, -10),
    "msug-mra": (replace(SHORT, slots=3, group_powers=(0.7, 1, 1.3)), 100, 60, -9),
    "ms-sra": (SINGLE, 1, 60, 10),
    "msug-sra": (replace(SINGLE, group_powers=(0.8, 1.2)), 1, 60, 11),
    "one stage": (Waveform(pilot_stages=1, pilot_length=1024, pilot_power_ratio=0.33), 20, 18, -4),
    "three stages": (Waveform(pilot_stages=3, pilot_length=64, payload_bits=61, crc_bits=16), 20, 40, -3),
    "everything": (
        Waveform(
            pilot_stages=4,
            pilot_length=32,
            repeats=2,
            encode_pilot_bits=False,
            group_powers=(1, 2),
            payload_bits=130,
        ),
        12,
        24,
        1,
    ),
}


@pytest.fixture(params=["paper", "joint"])
def make_receiver(request):
    def make(waveform, users=10, ebn0_db=0):
        if request.param == "joint":
            return JointReceiver(waveform)
        return PaperReceiver(waveform, Link(users=users, ebn0_db=ebn0_db))

    return make


def decode_frame(receiver, antennas, users, ebn0_db):
    sent, samples = simulate_frame(
        receiver.waveform, Population(users), Channel(antennas=antennas, ebn0_db=ebn0_db), seed=3
    )
    return sent, [receiver.decode_slot(slot) for slot in split_slots(receiver.waveform, samples)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_decodes(make_receiver, scheme):
    waveform, antennas, users, ebn0_db = SCHEMES[scheme]
    sent, results = decode_frame(make_receiver(waveform, users, ebn0_db), antennas, users, ebn0_db)
    decoded = {(slot, payload) for slot, result in enumerate(results) for payload in result.payloads}
    assert len(decoded ^ set(zip(sent.slots.tolist(), sent.payloads, strict=True))) <= 2
    assert all(result.payloads == sorted(set(result.payloads)) for result in results)


def test_the_reported_snr_is_the_true_one(make_receiver):
    _, results = decode_frame(make_receiver(Waveform(), 60, -5), 50, 60, -5)
    expected = 10 * np.log10(Waveform().data_powers(-5)[0])
    assert np.concatenate([result.snr_db for result in results]).mean() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("fill", [0, 1, 1e-25, 1e9])
@pytest.mark.parametrize("waveform", [SHORT, replace(SHORT, encode_pilot_bits=False, group_powers=(1, 2))])
def test_a_constant_slot_holds_no_message(make_receiver, waveform, fill):
    assert make_receiver(waveform).decode_slot(np.full((192, 4), fill, np.complex64)).payloads == []


def test_a_slot_with_more_users_than_samples_ends(make_receiver):
    waveform = replace(SHORT, slots=1)
    sent, (result,) = decode_frame(make_receiver(waveform, 400, 10), 8, 400, 10)
    assert len(set(result.payloads) - set(sent.payloads)) <= 1


def test_the_slot_is_left_as_it_was_and_may_have_any_layout(make_receiver):
    sent, samples = simulate_frame(replace(SHORT, slots=1), Population(5), Channel(antennas=20, ebn0_db=0))
    receiver, before = make_receiver(SHORT), samples.copy()
    for slot in (samples, np.asfortranarray(samples), samples.astype(complex)):
        assert receiver.decode_slot(slot).payloads == sorted(sent.payloads)
    assert (samples == before).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_unusable_samples_are_named(make_receiver, value):
    with pytest.raises(UnusableSlotError, match="NaN, infinite or too large"):
        make_receiver(SHORT).decode_slot(np.full((192, 2), value, np.complex64))


def test_a_wrong_shape_or_list_size_is_refused(make_receiver):
    with pytest.raises(InputError, match=r"shape \(192, antennas\), not \(4, 192\)"):
        make_receiver(SHORT).decode_slot(np.zeros((4, 192), np.complex64))
    with pytest.raises(InputError, match="list size must be from 1 to 1024"):
        replace(make_receiver(SHORT), list_size=0)

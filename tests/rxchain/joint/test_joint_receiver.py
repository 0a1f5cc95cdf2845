"""What the joint receiver does beyond the paper's."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxchain import JointReceiver, PaperReceiver
from rxchain.joint import progress
from rxchain.joint.cancellation import canceller
from rxchain.joint.constants import MOST_ROUNDS
from rxchain.joint.decoding.words import code_of
from rxchain.joint.detection.noise import noise_floor, quiet_rows
from txsim import (
    PRESETS,
    Channel,
    ChannelModel,
    Link,
    Population,
    Score,
    Waveform,
    simulate_frame,
    split_slots,
)
from txsim.channel.noise import complex_normal
from txsim.encoder import encode
from txsim.whitening import payloads_of

LONG, SHORT = Waveform(), PRESETS["short"].waveform


def score(receiver, population, channel, frames, effort=1.0):
    total = Score()
    for frame in range(frames):
        sent, samples = simulate_frame(receiver.waveform, population, channel, frame, seed=5)
        results = [receiver.decode_slot(slot, effort) for slot in split_slots(receiver.waveform, samples)]
        total.add_frame(sent.payloads, [payload for result in results for payload in result.payloads])
    return total


@pytest.mark.parametrize(
    ("preset", "users", "ebn0_db", "frames"),
    [
        ("long", 100, -12.7, 6),
        ("long", 500, -11.5, 1),
        ("short", 400, -13.5, 1),
        ("long-wopbe", 100, -12.7, 4),
        ("long-msug", 100, -11.2, 6),  # its pilots are faint
    ],
)
def test_it_works_where_the_papers_receiver_does_not(preset, users, ebn0_db, frames):
    waveform, channel = PRESETS[preset].waveform, Channel(antennas=PRESETS[preset].antennas, ebn0_db=ebn0_db)
    joint = score(JointReceiver(waveform), Population(users), channel, frames)
    paper = score(PaperReceiver(waveform, Link(users=users, ebn0_db=ebn0_db)), Population(users), channel, 1)
    assert joint.pupe < 0.05 < paper.pupe
    assert joint.false <= 2


@pytest.mark.parametrize(
    ("population", "antennas", "ebn0_db", "model"),
    [
        (Population(100), 50, -12, ChannelModel(power_spread_db=30)),
        (Population(100), 50, -10.5, ChannelModel(correlation=0.7)),
        (Population(12), 4, 3, ChannelModel()),
        (Population(100, payloads="counters"), 50, -12, ChannelModel()),
        (Population(100), 50, -11.5, ChannelModel(jammer_db=30, jammer_frequency=0.1234)),
        (Population(100), 50, -11.5, ChannelModel(jammer_db=-17, jammer_frequency=0)),
    ],
)
def test_hard_channels(population, antennas, ebn0_db, model):
    channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=model)
    assert score(JointReceiver(LONG), population, channel, 300 // population.count).pupe <= 0.03


@pytest.mark.parametrize(
    "impairment", [{"user_carrier_offset": 1e-4}, {"doppler": 1e-4}, {"user_timing_offset": 0.1}]
)
def test_strong_users_on_imperfect_channels_breed_no_false_messages(impairment):
    channel = Channel(antennas=16, ebn0_db=18, model=ChannelModel(**impairment))
    assert score(JointReceiver(LONG), Population(30), channel, 3).pupe == 0


def test_the_least_effort_still_decodes_a_light_load():
    assert (
        score(JointReceiver(LONG), Population(100), Channel(antennas=50, ebn0_db=-11), 3, effort=0).pupe
        < 0.02
    )


@pytest.mark.parametrize("gain", [1e-9, 1e-3, 3e4, 1e9])
def test_the_gain_does_not_matter(gain):
    sent, samples = simulate_frame(replace(LONG, slots=1), Population(30), Channel(antennas=50, ebn0_db=-12))
    payloads = JointReceiver(LONG).decode_slot(samples * gain).payloads
    assert payloads == JointReceiver(LONG).decode_slot(samples).payloads
    assert len(set(payloads) & set(sent.payloads)) >= 29


@pytest.mark.parametrize("waveform", [LONG, SHORT, replace(SHORT, group_powers=(1, 2))])
def test_a_slot_with_no_noise(waveform):
    sent, samples = simulate_frame(
        replace(waveform, slots=1), Population(10), Channel(antennas=16, ebn0_db=0, noisy=False)
    )
    assert JointReceiver(waveform).decode_slot(samples).payloads == sorted(sent.payloads)


@pytest.mark.parametrize(
    ("rounds", "found", "since_the_check", "is_doubted"),
    [(40, 0, 20, True), (40, 0, 2, False), (40, 1, 20, False), (MOST_ROUNDS, 1, 20, True)],
)
def test_a_slot_that_went_on_after_its_last_check_gets_another(rounds, found, since_the_check, is_doubted):
    receiver = JointReceiver(LONG)
    _, samples = simulate_frame(LONG, Population(100), Channel(antennas=50, ebn0_db=-9), 0)
    state = receiver.begin(split_slots(LONG, samples)[0])
    while not state.finished:
        for step in receiver.detect, receiver.estimate, receiver.combine, receiver.decode, receiver.cancel:
            step(state)
    users, count = state.accepted, len(state.accepted)
    users.codewords[0], users.margins[:] = users.codewords[1], 20
    canceller.replace_slot(receiver.model(state), state, split_slots(LONG, samples)[0])
    state.rounds, state.last_checked, state.checked_count = rounds, True, count - since_the_check
    progress.close_round(receiver.model(state), state, code_of(LONG, 1024), found)
    assert (len(state.accepted) < count) == is_doubted


def test_two_users_with_the_same_pilots_are_both_decoded():
    random, found = np.random.default_rng(0), 0
    for _ in range(10):
        messages = random.integers(2, size=(2, 100), dtype=np.uint8)
        messages[1, : SHORT.pilot_bits] = messages[0, : SHORT.pilot_bits]
        channels = SHORT.data_powers(-10)[0] ** 0.5 * complex_normal(random, (2, 100))
        slot = encode(SHORT, messages, np.zeros(2, int)).T @ channels + complex_normal(random, (192, 100))
        found += JointReceiver(SHORT).decode_slot(slot).payloads == sorted(payloads_of(SHORT, messages))
    assert found >= 9


@pytest.mark.parametrize("tone_db", [-np.inf, -21, -18, 0, 50])
def test_noise_and_tones_give_no_message_and_little_work(tone_db):
    random, receiver, decodes = np.random.default_rng(2), JointReceiver(LONG), 0
    for frequency in [0, 0, 0.25, 0.5, 0.001, *random.random(25)]:
        tone = np.outer(np.exp(2j * np.pi * frequency * np.arange(1024)), complex_normal(random, (50,)))
        result = receiver.decode_slot(complex_normal(random, (1024, 50)) + 10 ** (tone_db / 20) * tone)
        assert result.payloads == []
        decodes += result.decodes
    assert decodes < 200


@pytest.mark.parametrize(("antennas", "occupied"), [(50, 0.0), (50, 0.7), (8, 0.3)])
def test_the_noise_floor_ignores_users_and_a_notch(antennas, occupied):
    random = np.random.default_rng(4)
    pilots = 2 * complex_normal(random, (512, antennas))
    pilots[random.random(512) < occupied] *= 2.5
    pilots[:4] *= 0.05
    assert noise_floor(pilots, np.ones(512, np.float32), *quiet_rows(antennas)) == pytest.approx(4, rel=0.08)


@settings(max_examples=40)
@given(
    waveform=st.builds(
        Waveform,
        payload_bits=st.integers(25, 45),
        pilot_stages=st.integers(1, 4),
        pilot_length=st.sampled_from([2, 8, 64]),
        data_length=st.sampled_from([32, 256]),
        pilot_power_ratio=st.sampled_from([0.5, 4.0]),
        slots=st.just(1),
        encode_pilot_bits=st.booleans(),
        crc_bits=st.sampled_from([6, 11]),
        group_powers=st.sampled_from([(1.0,), (1.0, 3.0)]),
    ),
    antennas=st.sampled_from([1, 3, 17]),
    users=st.sampled_from([0, 1, 4, 40]),
)
def test_any_waveform_gives_a_sound_result(waveform, antennas, users):
    sent, samples = simulate_frame(waveform, Population(users), Channel(antennas=antennas, ebn0_db=20))
    with np.errstate(all="raise", under="ignore"):
        result = JointReceiver(waveform, list_size=32).decode_slot(samples)
    assert np.isfinite(result.snr_db).all()
    assert len(set(result.payloads)) == len(result.payloads) == len(result.channels)
    if users == 1 and antennas > 1 and waveform.pilot_length == 64 and waveform.crc_bits == 11:
        assert result.payloads == sent.payloads

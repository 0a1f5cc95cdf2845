"""The loop's blocks, called by hand."""

from dataclasses import replace

import numpy as np

from blocks.loop import Canceller, ChannelEstimator, Combiner, PilotDetector, PolarDecoder
from blocks.packets import Slot, SlotPosition
from rxchain import JointReceiver, SlotState
from txsim import PRESETS, Channel, Population, simulate_frame

RECEIVER = JointReceiver(replace(PRESETS["short"].waveform, slots=1))
POSITION = SlotPosition(frame=7, slot=0, sample=1344)


def go_round(samples, estimates=False, **fields):
    packet = Slot(position=POSITION, state=SlotState(received=samples), **fields)
    while isinstance(packet, Slot):
        for kind in (PilotDetector, ChannelEstimator, Combiner, PolarDecoder):
            packet = kind(RECEIVER).work(packet)  # a new block each time, as none may keep state
        packet = Canceller(RECEIVER, estimates=estimates).work(packet)
    return packet


def test_a_slot_goes_round_until_its_messages_come_out():
    sent, samples = simulate_frame(RECEIVER.waveform, Population(20), Channel(antennas=100, ebn0_db=-11))
    decoded = go_round(samples)
    assert (decoded.position, decoded.payloads, decoded.dropped) == (POSITION, sorted(sent.payloads), "")
    assert decoded.rounds >= 2 and not decoded.cut_short and decoded.channels is None


def test_a_slot_past_its_deadline_gives_the_messages_of_one_round():
    sent, samples = simulate_frame(RECEIVER.waveform, Population(20), Channel(antennas=100, ebn0_db=-11))
    decoded = go_round(samples, deadline=0.0)
    assert decoded.cut_short and decoded.rounds == 1 and not decoded.dropped
    assert 5 <= len(decoded.payloads) < 20 and set(decoded.payloads) < set(sent.payloads)


def test_estimates_and_snrs_of_a_projected_slot_are_in_the_antennas_own_terms():
    chance = np.random.default_rng(1)
    basis = np.linalg.qr(chance.normal(size=(32, 16)).view(complex))[0].T.astype(np.complex64)
    sent, projected = simulate_frame(RECEIVER.waveform, Population(3), Channel(antennas=8, ebn0_db=20))
    noise = chance.normal(scale=0.5**0.5, size=(len(projected), 64)).view(complex)
    whole = projected @ basis + noise - noise @ basis.conj().T @ basis
    wanted, decoded = go_round(whole, estimates=True), go_round(projected, estimates=True, basis=basis)
    assert decoded.payloads == wanted.payloads == sorted(sent.payloads)
    assert np.linalg.norm(decoded.channels - wanted.channels) < 0.1 * np.linalg.norm(wanted.channels)
    np.testing.assert_allclose(decoded.snr_db, wanted.snr_db, atol=1)


def test_an_unusable_slot_comes_out_as_dropped():
    decoded = go_round(np.full((192, 3), 1e30, np.complex64))
    assert decoded.payloads == []
    assert "too large" in decoded.dropped

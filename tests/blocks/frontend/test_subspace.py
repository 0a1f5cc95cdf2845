import numpy as np
import pytest

from blocks import ProjectAntennas, Slot
from blocks.packets import SlotPosition
from rxchain import JointReceiver, PaperReceiver, SlotState
from txsim import PRESETS, Channel, ChannelModel, Link, Population, simulate_frame
from txsim.simulation import split_slots

LONG = PRESETS["long"].waveform
RECEIVER = JointReceiver(LONG, list_size=32)


def slots(frames, users=45, ebn0_db=-9, noisy=True, seed=0, **model):
    channel = Channel(antennas=50, ebn0_db=ebn0_db, noisy=noisy, model=ChannelModel(**model))
    for frame in frames:
        sent, samples = simulate_frame(LONG, Population(users), channel, frame=frame, seed=seed)
        for number, received in enumerate(split_slots(LONG, samples)):
            payloads = {
                payload for payload, at in zip(sent.payloads, sent.slots, strict=True) if at == number
            }
            yield received, payloads


def through(block, received):
    return block.work(
        Slot(position=SlotPosition(frame=0, slot=0, sample=0), state=SlotState(received=received))
    )


def missed(received, payloads):
    return len(payloads - set(RECEIVER.decode_slot(received).payloads))


@pytest.fixture(scope="module")
def trained():
    block = ProjectAntennas(RECEIVER)
    for received, _ in slots(range(12), correlation=0.95):
        through(block, received)
    return block


def test_correlated_antennas_lose_dimensions_and_fewer_messages(trained):
    before = after = 0
    for received, payloads in slots(range(12, 22), ebn0_db=-11.5, correlation=0.95):
        slot = through(trained, received)
        assert slot.state.received.shape[1] == len(slot.basis) < 40
        before, after = before + missed(received, payloads), after + missed(slot.state.received, payloads)
    assert after < 0.85 * before


def test_the_basis_gives_back_the_antennas(trained):
    (received, _), (signal, _) = (next(slots([30], noisy=noisy, correlation=0.95)) for noisy in (True, False))
    slot = through(trained, received)
    rebuilt = slot.state.received @ slot.basis
    assert np.vdot(signal, rebuilt).real / np.vdot(signal, signal).real == pytest.approx(0.98, abs=0.04)


def test_a_faint_user_from_a_new_direction_is_not_lost(trained):
    before = after = 0
    newcomers = slots(range(6), users=3, ebn0_db=-11, noisy=False, seed=1)
    for (usual, _), (new, payloads) in zip(slots(range(40, 46), correlation=0.95), newcomers, strict=True):
        before += missed(usual + new, payloads)
        after += missed(through(trained, usual + new).state.received, payloads)
    assert after <= before


@pytest.mark.parametrize(("users", "ebn0_db"), [(0, 0), (4, 15), (60, -9)])
def test_uncorrelated_antennas_pass_untouched(users, ebn0_db):
    block = ProjectAntennas(RECEIVER)
    for received, _ in slots(range(8), users, ebn0_db):
        assert through(block, received).state.received is received


@pytest.mark.parametrize(("correlation", "most"), [(0, 47), (0.95, 40)])
def test_dead_antennas_are_left_out_and_keep_their_place_in_the_basis(correlation, most):
    block = ProjectAntennas(RECEIVER)
    for received, _ in slots(range(10), correlation=correlation):
        received[:, [0, 7, 30]] = 0
        slot = through(block, received)
    assert slot.state.received.any(axis=0).all() and slot.state.received.shape[1] <= most
    assert np.flatnonzero(~(slot.state.received @ slot.basis).any(axis=0)).tolist() == [0, 7, 30]


def test_a_receiver_derived_from_the_joint_one_gets_the_same_projection():
    class Derived(JointReceiver): ...

    block = ProjectAntennas(Derived(LONG))
    bases = [through(block, received).basis for received, _ in slots(range(12), correlation=0.95)]
    assert bases[-1] is not None


def test_the_papers_receiver_keeps_its_antennas():
    block = ProjectAntennas(PaperReceiver(LONG, Link(users=45, ebn0_db=-8)))
    assert all(through(block, received).basis is None for received, _ in slots(range(12), correlation=0.95))

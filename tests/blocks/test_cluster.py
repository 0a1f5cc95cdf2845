from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

from blocks import Samples, SlotFramer
from blocks.cluster import ClusterDecoder
from rxchain import PaperReceiver
from txsim import Channel, Link, Population, Waveform, simulate_frame

WAVEFORM = Waveform(pilot_length=32, data_length=128, slots=200)
RECEIVER = PaperReceiver(WAVEFORM, Link(users=100, ebn0_db=5), list_size=4)


@pytest.fixture
def slots():
    _, samples = simulate_frame(WAVEFORM, Population(100), Channel(antennas=8, ebn0_db=5))
    samples[0] = np.nan
    return list(SlotFramer(WAVEFORM).work(Samples(start=0, samples=samples)))


def outcomes(decoder, slots):
    return [*(outcome for slot in slots for outcome in decoder.work(slot)), *decoder.flush()]


def test_slots_come_back_in_order_as_the_receiver_decodes_them(slots):
    with ThreadPoolExecutor(3) as executor:
        first, *rest = outcomes(ClusterDecoder(RECEIVER, executor, lambda: 3), slots)
    assert "NaN" in first.dropped
    assert [outcome.payloads for outcome in rest] == [
        RECEIVER.decode_slot(slot.state.received).payloads for slot in slots[1:]
    ]
    assert sum(len(outcome.payloads) for outcome in rest) > 90


def test_an_interrupt_does_not_wait_for_a_silent_cluster_and_accounts_for_every_slot(slots):
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    decoder = ClusterDecoder(RECEIVER, Silent(), lambda: 1)
    decoder.interrupt()
    assert [outcome.dropped for outcome in outcomes(decoder, slots)] == ["interrupted"] * 200

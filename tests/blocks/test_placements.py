"""Users with their own offsets, a user's own receiver and channel estimates, wherever the loop runs."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from blocks import Collector, Flowgraph, Output, RunOptions, Slot, Source, connect_loop
from blocks.cluster import ClusterDecoder
from blocks.formats import open_capture
from blocks.loop import PilotDetector
from blocks.packets import SlotPosition
from rxchain import JointReceiver, SlotState
from tests.blocks.own_receiver import Noting
from tests.blocks.runtime.toys import free_port
from txsim import PRESETS, Channel, ChannelModel, OffsetRange, Population, SlotWindow, simulate_frame
from txsim.pulse import Pulse, matched

OFFSETS = OffsetRange(carrier=0.001, timing=2)
WINDOW = SlotWindow.of(OFFSETS, Pulse(2))
USUAL = replace(PRESETS["long"].waveform, slots=2)
SCHEMES = {
    "MS-MRA": USUAL,
    "MS-MRA-WOPBE": replace(USUAL, encode_pilot_bits=False),
    "MSUG-MRA": replace(USUAL, group_powers=(1.0, 2.0)),
    "MS-SRA": replace(USUAL, repeats=4),
    "MSUG-SRA": replace(USUAL, repeats=4, group_powers=(1.0, 2.0)),
}


@cache
def frame_of(waveform):
    """The payloads that were sent, and the window of each slot."""
    model = ChannelModel(user_carrier_offset=OFFSETS.carrier, user_timing_offset=OFFSETS.timing)
    channel = Channel(antennas=8 // waveform.repeats, ebn0_db=8, model=model)
    sent, symbols = simulate_frame(waveform, Population(6), channel)
    samples = matched(symbols, 1, WINDOW.rolloff, 0, 0.5, 2 * len(symbols))
    length = waveform.slot_length
    starts = 2 * length * np.arange(waveform.repeats * waveform.slots).reshape(waveform.repeats, -1).T
    windows = [np.hstack([WINDOW.cut(samples, start, 2, length) for start in row]) for row in starts]
    return sorted(sent.payloads), windows


class Windows(Source):
    slots = Output(Slot)

    def __init__(self, waveform):
        self.waveform = waveform

    def packets(self, frames=None):
        for number, rows in enumerate(frame_of(self.waveform)[1]):
            position = SlotPosition(frame=0, slot=number, sample=0)
            yield Slot(position=position, state=SlotState(received=rows, window=WINDOW))


def check(waveform, options=None, executor=None):
    """The graph must give what the receiver gives with no graph."""
    graph, sink, receiver = Flowgraph(), Collector(), Noting(waveform)
    if executor:
        cluster = ClusterDecoder(receiver, executor, lambda: 1, estimates=True)
        graph.connect(Windows(waveform), cluster, sink)
    else:
        graph.connect(connect_loop(graph, Windows(waveform), receiver, estimates=True), sink)
    graph.run(options=options)
    payloads, windows = frame_of(waveform)
    assert sorted(sink.payloads) == payloads
    for slot, rows in zip(sink.packets, windows, strict=True):
        wanted = JointReceiver(waveform).decode_slot(rows, window=WINDOW)
        assert (slot.payloads, slot.decodes) == (wanted.payloads, 1000 * wanted.rounds)
        np.testing.assert_allclose(slot.timing_offsets, wanted.timing_offsets, atol=1e-3)
        np.testing.assert_allclose(slot.channels, wanted.channels, atol=1e-3)
    assert np.ptp([offset for slot in sink.packets for offset in slot.timing_offsets]) > 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_crosses_a_socket_between_any_two_steps(scheme):
    check(SCHEMES[scheme], RunOptions(layout="threads"))


def test_in_a_process_for_each_block():
    check(SCHEMES["MSUG-SRA"], RunOptions(layout="processes"))


def test_on_a_remote_worker_that_names_the_receiver():
    port = str(free_port())
    command = [sys.executable, "-m", "flowgraphs.cli", "worker", port, "--workers=1"]
    with subprocess.Popen(
        [*command, f"--receiver={Noting.__module__}:Noting"], cwd=Path(__file__).parents[2]
    ) as worker:
        try:
            check(SCHEMES["MSUG-SRA"], RunOptions(workers=0, bind=port))
        finally:
            worker.terminate()


@pytest.mark.parametrize(
    ("theirs", "arguments", "message"),
    [
        (Noting, [], "start the worker with --receiver tests.blocks.own_receiver:Noting"),
        (JointReceiver, ["--receiver", "paper"], "JointReceiver, and this worker's is rxchain.paper"),
    ],
)
def test_a_remote_worker_refuses_any_other_class(urasdr, caplog, theirs, arguments, message):
    graph, port = Flowgraph(), str(free_port())
    connect_loop(graph, Windows(USUAL), theirs(USUAL))
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.run, options=RunOptions(workers=0, bind=port))
        try:
            result = urasdr("worker", port, "--workers", 1, *arguments)
        finally:
            graph.stop()
    assert result.status == 2 and message in result.err
    assert running.result().slots == 0 and "a worker has declined to join" in caplog.text


def test_on_dask(dask_scheduler):
    from distributed import Client

    with Client(dask_scheduler, set_as_default=False) as client:
        check(SCHEMES["MSUG-SRA"], executor=client.get_executor(pure=False))


@pytest.mark.parametrize("scheme", ["MS-MRA", "MS-SRA"])
def test_a_quarantined_window_is_a_capture_of_the_same_messages(scheme, urasdr):
    receiver = JointReceiver(SCHEMES[scheme])
    *_, slot = Windows(receiver.waveform).packets()
    assert slot.save(Path("kept"), [PilotDetector(receiver)]).startswith("saved")
    path = Path("kept/frame0-slot1-1.sigmf-meta")
    assert open_capture(path).metadata.user_timing_offset == OFFSETS.timing
    payloads = [message["payload"] for message in urasdr("decode", path, "--layout", "threads").messages]
    assert payloads == receiver.decode_slot(slot.state.received, window=WINDOW).payloads != []

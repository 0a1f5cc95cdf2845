import contextlib
import math
import os
import urllib.request
from types import SimpleNamespace

import numpy as np
import pytest

from blocks.packets import Slot, SlotPosition
from blocks.runtime import RunOptions, Throttle
from blocks.runtime.scheduler import gate as gate_module
from blocks.runtime.scheduler.gate import Gate
from blocks.runtime.transport import shared_memory
from blocks.runtime.transport.sockets import Flags
from rxchain.state import SlotState
from tests.blocks.runtime.toys import WAVEFORM, Ramp, expected, free_port, number, toy_graph, wait_until


class Burst(Ramp):
    """A live stream: far too much at once, then one slot whenever the last has been dealt with."""

    live = True

    def packets(self, frames=None):
        for packet in super().packets(frames):
            if self.given > 200:
                wait_until(lambda: len(self.sink.slots) == self.given - 1)
            yield packet


@pytest.mark.parametrize("layout", ["workers", "threads"])
def test_a_live_stream_lowers_effort_then_drops_and_recovers(layout, caplog):
    source = Burst()
    graph, source.sink = toy_graph(source=source, seconds=0.04)
    report = graph.run(102, RunOptions(layout=layout, max_delay=0.5))
    slots = source.sink.slots
    assert [number(slot) for slot in slots] == list(range(204))
    assert report.dropped == {"overload": sum(slot.dropped == "overload" for slot in slots)}
    assert report.dropped_slots > 50 and report.reduced_slots > 0
    assert report.decoded + report.dropped_slots == report.slots == 204
    assert all(line in expected(204) for line in source.sink.lines if line[1] != "overload")
    assert source.sink.lines[-3:] == expected(204)[-3:]
    assert sum("cannot keep up" in message for message in caplog.messages) >= 1


def test_a_paced_stream_takes_its_time_and_serves_metrics(caplog):
    pytest.importorskip("prometheus_client")
    caplog.set_level("INFO", "blocks")
    port, length = free_port(), WAVEFORM.slot_length
    graph, sink = toy_graph(Throttle(100 * length, length))
    graph.start(options=RunOptions(layout="threads", metrics=str(port), log_interval=0.1, max_delay=60))
    wait_until(lambda: len(sink.slots) >= 30)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    lines = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode().splitlines()
    paced = graph.snapshot()
    graph.stop()
    report = graph.wait()
    metrics = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert 30 <= float(metrics["urasdr_messages_total"]) <= report.decoded
    assert metrics['urasdr_dropped_slots_total{reason="overload"}'] == "0.0"
    assert sink.lines == expected(report.slots) and paced.slots <= 100 * paced.seconds + 2
    assert any("slots dropped" in message for message in caplog.messages)


@pytest.fixture
def gate():
    gate = Gate(Flags(), entrances=1, max_delay=1.0)
    yield gate
    gate.close()


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(gate_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def admit(gate, slot=0, rows=1024):
    state = SlotState(received=np.zeros((rows, 50), np.complex64))
    gate.admit(0, Slot(position=SlotPosition(frame=0, slot=slot, sample=0), state=state))


@pytest.mark.parametrize(("delay", "effort"), [(0.01, 1.0), (0.06, 0.5), (0.7, 0.0)])
def test_a_hiccup_costs_effort_at_most(gate, clock, delay, effort):
    admit(gate)
    clock.now += delay
    gate.shed()
    (entry,) = gate.take(1, 2)
    assert (entry.job.effort, entry.job.budget) == pytest.approx((effort, 0.8))


def test_a_stream_that_can_wait_is_never_limited(clock):
    with contextlib.closing(Gate(Flags(), entrances=1, max_delay=None)) as gate:
        admit(gate)
        clock.now += 3600
        gate.shed()
        (entry,) = gate.take(1, 2)
    assert (entry.job.effort, entry.job.budget) == (1, math.inf)


def serve_in_rounds(gate, clock, interval, round_seconds, slots=1500):
    """One worker, on slots that would each take ten rounds. Gives the rounds that each slot got."""
    admitted, rounds = 0, []
    while len(rounds) < slots:
        finish = clock.now
        while admitted * interval <= finish:
            clock.now, admitted = admitted * interval, admitted + 1
            admit(gate, rows=8)
        clock.now = finish if gate.waiting else admitted * interval
        gate.shed()
        for entry in gate.take(1, 1):
            count = min(10, max(1, math.ceil(entry.job.budget / round_seconds)))
            clock.now += count * round_seconds
            gate.settle(entry, [[0, count]])
        rounds += [0 if entry.dropped else entry.exits[0][1] for entry in gate.release()]
    return np.array(rounds)


@pytest.mark.parametrize("queued_bytes", [gate_module.MAX_QUEUED_BYTES, 200_000])
@pytest.mark.parametrize("rounds_that_fit", [12, 6.5, 2.5, 1.05])
def test_no_slot_is_dropped_while_one_round_of_each_fits(
    gate, clock, monkeypatch, rounds_that_fit, queued_bytes
):
    monkeypatch.setattr(gate_module, "MAX_QUEUED_BYTES", queued_bytes)
    rounds = serve_in_rounds(gate, clock, 0.005, 0.005 / rounds_that_fit)
    assert rounds.min() >= 1
    assert rounds[500:].mean() == pytest.approx(min(rounds_that_fit, 10), rel=0.05)


def test_slots_are_dropped_only_as_far_as_one_round_of_each_does_not_fit(gate, clock):
    rounds = serve_in_rounds(gate, clock, 0.005, 0.01)[500:]
    assert rounds.max() == 1 and rounds.mean() == pytest.approx(0.5, abs=0.02)


def test_a_full_queue_drops_at_once_and_keeps_the_order(gate, monkeypatch):
    monkeypatch.setattr(gate_module, "MAX_QUEUED_BYTES", 1 << 20)
    for slot in range(4):
        admit(gate, slot)
    first, second = gate.take(10, 1)
    gate.settle(second, [])
    assert gate.release() == []
    gate.settle(first, [])
    released = [(entry.if_dropped.position.slot, entry.dropped) for entry in gate.release()]
    assert released == [(0, ""), (1, ""), (2, "overload"), (3, "overload")]
    admit(gate)
    assert len(gate.waiting) == 1


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="only Linux gives shared pages back")
def test_the_memory_of_a_burst_is_used_again_and_later_given_back(monkeypatch):
    clock, size = SimpleNamespace(now=0.0), 400 << 10
    monkeypatch.setattr(shared_memory, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def queue(count):
        """The cells' worth of memory that is held after so many slots have queued and left."""
        for cell in [buffers.reserve(size) for _ in range(count)]:
            buffers.view(*cell)[:] = 1
            buffers.free(*cell)
        clock.now += 1
        return round(os.fstat(buffers.descriptor).st_blocks * 512 / size)

    with contextlib.closing(shared_memory.JobBuffers()) as buffers:
        assert [queue(20), queue(1), queue(20)] == [20, 20, 20]
        assert [queue(2) for _ in range(20)][-1] == 2

import time
import urllib.request

import numpy as np
import pytest

from blocks.packets import Slot, SlotPosition
from blocks.runtime import RunOptions, Throttle
from blocks.runtime.scheduler import gate as gate_module
from blocks.runtime.scheduler.gate import Gate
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


def admit(gate, slot=0):
    state = SlotState(received=np.zeros((1024, 50), np.complex64))
    gate.admit(0, Slot(position=SlotPosition(frame=0, slot=slot, sample=0), state=state))


@pytest.mark.parametrize(("delay", "effort"), [(0.04, 1.0), (0.175, 0.5), (0.9, 0.0)])
def test_a_hiccup_costs_effort_at_most(gate, monkeypatch, delay, effort):
    admit(gate)
    later = gate.waiting[0].admitted + delay
    monkeypatch.setattr(time, "monotonic", lambda: later)
    gate.shed()
    assert gate.take(1)[0].job.effort == pytest.approx(effort)


def test_effort_falls_while_the_loop_has_no_rest_and_returns_with_one(gate, monkeypatch):
    efforts = []
    for now, idle in [(10.0, True), (10.175, False), (10.4, False), (10.41, True)]:
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        gate.set_idle(idle)
        admit(gate)
        efforts.append(gate.take(1)[0].job.effort)
    assert efforts == pytest.approx([1, 0.5, 0, 1])


def test_a_full_queue_drops_at_once_and_keeps_the_order(gate, monkeypatch):
    monkeypatch.setattr(gate_module, "MAX_QUEUED_BYTES", 1 << 20)
    for slot in range(4):
        admit(gate, slot)
    first, second = gate.take(10)
    gate.settle(second, [])
    assert gate.release() == []
    gate.settle(first, [])
    released = [(entry.if_dropped.position.slot, entry.dropped) for entry in gate.release()]
    assert released == [(0, ""), (1, ""), (2, "overload"), (3, "overload")]
    admit(gate)
    assert len(gate.waiting) == 1

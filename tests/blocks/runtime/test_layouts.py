"""What must hold under every layout, on real sockets and processes."""

import logging
import os
import subprocess
import sys
import time
from dataclasses import dataclass

import pytest
from threadpoolctl import threadpool_info

from blocks.packets import DecodedSlot, Samples, Slot
from blocks.runtime import LAYOUTS, Block, BlockError, Flowgraph, Output, Packet, RunOptions, Sink, Source
from tests.blocks.runtime.toys import (
    Collect,
    Finish,
    Framer,
    Ramp,
    Settings,
    Step,
    expected,
    number,
    toy_graph,
    wait_until,
)
from txsim._support.errors import InputError

every_layout = pytest.mark.parametrize("layout", LAYOUTS)


@dataclass(kw_only=True)
class Note(Packet):
    slot: int
    pid: int
    blas_threads: int
    warmed: bool


class Spy(Block):
    """A user's block inside the loop, with a packet of its own."""

    accepts = (Slot,)
    output = Output(Slot)
    notes = Output(Note)
    warmed = False
    seen = 0
    blas_threads = 0

    def warm_up(self):
        self.warmed = True

    def work(self, slot):
        self.seen += 1
        self.blas_threads = self.blas_threads or max(pool["num_threads"] for pool in threadpool_info())
        if number(slot) == 4:
            logging.getLogger("blocks.spy").warning("slot four")
        yield Note(slot=number(slot), pid=os.getpid(), blas_threads=self.blas_threads, warmed=self.warmed)
        yield slot

    def counters(self):
        return {"seen": self.seen}


class Pairs(Block):
    """Holds the last packet back, so it needs its flush."""

    accepts = (DecodedSlot,)
    output = Output(DecodedSlot)
    held = None

    def work(self, packet):
        previous, self.held = self.held, packet
        return previous

    def flush(self):
        yield self.held


class Journal(Sink):
    accepts = (Note, Slot, Samples)

    def __init__(self):
        self.notes, self.levels, self.starts = [], [], []

    def work(self, packet):
        if isinstance(packet, Note):
            self.notes.append(packet)
        elif isinstance(packet, Slot):
            self.levels.append(packet.state.received[0, 0].real)
        else:
            self.starts.append(packet.start)


@every_layout
def test_one_graph_gives_the_same_ordered_output(layout, caplog):
    graph, source, sink, journal = Flowgraph(), Ramp(), Collect(), Journal()
    step, spy, finish = Step(Settings()), Spy(), Finish()
    graph.connect(source, Framer(), step, spy, finish, Pairs(), sink)
    graph.connect(finish.residual, step)
    for port in (spy.notes, step.output, source.samples):
        graph.connect(port, journal)
    report = graph.run(50, RunOptions(layout=layout))

    assert sink.lines == expected(100) and sink.events == ["flush", "close"]
    laps = [(k, lap) for k in range(100) for lap in range(1 + k % 4)]
    assert [note.slot for note in journal.notes] == [k for k, _ in laps]
    assert journal.levels == [k + 1 + lap for k, lap in laps]
    assert journal.starts == sorted(journal.starts) and len(journal.starts) == 100
    assert all(note.warmed and note.blas_threads == 1 for note in journal.notes)
    assert (os.getpid() in {note.pid for note in journal.notes}) == (layout == "threads")
    assert caplog.messages == ["slot four"]

    assert (report.ended, report.frames, report.decoded, report.dropped_slots) == ("finished", 50, 100, 0)
    assert report.counters["seen"] == 250 and report.rounds == {1: 25, 2: 25, 3: 25, 4: 25}
    calls = {block.name: block.calls for block in report.blocks}
    assert (calls["Ramp"], calls["Step"], calls["Pairs"], calls["Collect"]) == (100, 250, 100, 100)
    assert 0 < report.latency_ms["p50"] <= report.latency_ms["p99"] <= report.latency_ms["max"]
    assert all(0 < block.cpu_seconds < report.cpu_seconds for block in report.blocks)
    assert "100 messages" in str(report)


class Stuck(Collect):
    go = False

    def work(self, packet):
        wait_until(lambda: self.go)
        super().work(packet)


@every_layout
def test_a_stuck_sink_holds_the_source_back_and_a_stop_loses_nothing(layout):
    source = Ramp()
    graph, sink = toy_graph(source=source, sink=Stuck())
    graph.start(options=RunOptions(layout=layout))
    wait_until(lambda: source.given)
    time.sleep(0.5)
    held_at = source.given
    graph.stop()
    sink.go = True
    assert graph.wait().ended == "stopped"
    assert held_at < 400  # ZeroMQ's own limit would be a thousand slots at each end of each edge
    assert sink.lines == expected(source.given)


@every_layout
def test_an_exception_stops_the_graph_and_names_the_block(layout):
    graph, sink = toy_graph(fault="exception", at=7)
    with pytest.raises(BlockError, match="block Step failed: ZeroDivisionError: division by zero"):
        graph.run(options=RunOptions(layout=layout))
    assert sink.events == ["close"] and graph.snapshot().ended == "failed"


@pytest.mark.parametrize("layout", ["workers", "threads"])
def test_bad_input_stays_bad_input(layout):
    with pytest.raises(InputError, match="the antennas are upside down") as raised:
        toy_graph(fault="input", at=3)[0].run(options=RunOptions(layout=layout))
    assert "Step" in "".join(raised.value.__notes__)


def test_a_packet_that_cannot_travel_names_its_block():
    with pytest.raises(BlockError, match=r"Step failed: a packet cannot hold a.* object"):
        toy_graph(fault="unsendable", at=3)[0].run(options=RunOptions(layout="threads"))


def test_a_dead_process_stops_the_graph_and_is_named():
    with pytest.raises(BlockError, match="Step failed: its process was ended by SIGKILL"):
        toy_graph(fault="die", at=3)[0].run(options=RunOptions(layout="processes"))


class Writer(Sink):
    accepts = (DecodedSlot,)

    def __init__(self, file):
        self.file = file

    def work(self, packet):
        print(packet, file=self.file, flush=True)

    def close(self):
        self.file.close()


def test_a_closed_pipe_ends_the_run_cleanly():
    reading, writing = os.pipe()
    os.close(reading)
    graph, _ = toy_graph(sink=Writer(os.fdopen(writing, "w")))
    assert graph.run(options=RunOptions(layout="threads")).ended == "closed pipe"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_one_plain_error():
    with open("/dev/full", "w") as full, pytest.raises(BlockError, match=r"Writer failed.*No space left"):
        toy_graph(sink=Writer(full))[0].run(options=RunOptions(layout="threads"))


class Silence(Source):
    samples = Output(Samples)
    live = True

    def packets(self, frames=None):
        while True:
            time.sleep(0.1)
            yield None


@pytest.mark.parametrize("layout", ["workers", "threads"])
def test_an_idle_graph_does_not_spin(layout):
    psutil = pytest.importorskip("psutil")
    others = set(psutil.Process().children())
    graph, _ = toy_graph(source=Silence())
    graph.start(options=RunOptions(layout=layout))
    processes = {psutil.Process(), *psutil.Process().children()} - others
    before = sum(sum(process.cpu_times()[:2]) for process in processes)
    time.sleep(1)
    used = sum(sum(process.cpu_times()[:2]) for process in processes) - before
    graph.stop()
    assert graph.wait().slots == 0 and used < 0.1


def test_a_run_leaves_no_descriptor_open():
    psutil = pytest.importorskip("psutil")
    before = psutil.Process().num_fds()
    graph, sink = toy_graph()
    assert graph.run(0, RunOptions(workers=1)).slots == 0 and sink.events == ["flush", "close"]
    assert psutil.Process().num_fds() <= before


SCRIPT = """
from __future__ import annotations
from dataclasses import dataclass
from blocks.runtime import *

@dataclass
class Path:
    steps: list[int]

@dataclass
class Number(Packet):
    path: Path

@dataclass
class Length(Packet):
    value: int

class Count(Source):
    output = Output(Number)
    def packets(self, frames=None):
        return (Number(Path([start])) for start in range(1, frames + 1))

class Collatz(Block):
    accepts = (Number,)
    again, done = Output(Number), Output(Length)
    def work(self, packet):
        last = packet.path.steps[-1]
        packet.path.steps.append(3 * last + 1 if last % 2 else last // 2)
        return Length(len(packet.path.steps) - 2) if last == 1 else packet

class Show(Sink):
    accepts = (Length,)
    def work(self, packet):
        print(packet.value, end=" ")

for layout in LAYOUTS:
    graph, collatz = Flowgraph(), Collatz()
    graph.connect(Count(), collatz, collatz, Show())
    graph.run(7, RunOptions(layout=layout))
    print()
"""


def test_a_script_may_define_its_own_blocks_and_packets_with_no_main_guard():
    output = subprocess.run([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True, check=True)
    assert output.stdout.splitlines() == ["0 1 7 2 5 8 16 "] * 3


def test_a_report_counts_refused_words_and_shows_names_as_text_in_a_notebook():
    sink = type("<b>Sink", (Collect,), {})()
    report = toy_graph(sink=sink)[0].run(5, RunOptions(layout="threads"))
    assert report.refused_words == report.to_dict()["refused_words"] == 5
    page = report._repr_html_()
    assert "5 words refused" in page and "<th>&lt;b&gt;Sink</th><td>10</td>" in page

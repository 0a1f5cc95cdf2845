import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import zmq

from blocks.formats import open_capture
from blocks.runtime import BlockError, Flowgraph, RunOptions
from blocks.runtime.transport.listener import Listener
from blocks.runtime.transport.sockets import Network
from tests.blocks.runtime.toys import WAVEFORM, Framer, Ramp, Settings, Step, expected, toy_graph, wait_until

psutil = pytest.importorskip("psutil")


def worker_processes():
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if "blocks.runtime.process.child" in child.cmdline() and child.status() != psutil.STATUS_STOPPED:
                found.append(child)
    return found


def test_twenty_kills_and_stops_leave_the_output_as_it_was():
    chance, source = random.Random(7), Ramp()
    graph, sink = toy_graph(source=source, seconds=0.004)
    graph.start(options=RunOptions(workers=2))
    for count in range(1, 21):
        wait_until(lambda: graph.snapshot().workers)
        time.sleep(chance.uniform(0, 0.1))
        chance.choice(worker_processes()).send_signal(chance.choice([signal.SIGKILL, signal.SIGSTOP]))
        wait_until(lambda count=count: graph.snapshot().counters["worker_restarts"] == count)
    graph.stop()
    report = graph.wait()
    assert sink.lines == expected(source.given)
    assert report.counters["retried_slots"] > 0 and "refused_messages" not in report.counters


@pytest.mark.parametrize(("excused", "refusals"), [(True, []), (False, [1])])
def test_a_worker_that_dies_before_it_speaks_is_no_refusal(excused, refusals):
    counted = []
    with contextlib.closing(Network(b"")) as network:
        listener = Listener(network, b"", lambda: counted.append(1))
        listener.socket.bind("tcp://127.0.0.1:*")
        with zmq.Context() as context, context.socket(zmq.DEALER) as worker:
            worker.connect(listener.socket.last_endpoint.decode())
            worker.send(b"")
            assert listener.socket.poll(10_000)
        assert listener._monitor.poll(10_000)
        listener.count_hang_ups()
        if excused:
            listener.excuse_any_hang_up()
        listener.count_hang_ups()
    assert counted == refusals


def test_a_hung_worker_is_replaced(tmp_path, caplog):
    graph, sink = toy_graph(fault="hang", at=9, once=str(tmp_path / "cured"))
    report = graph.run(20, RunOptions(workers=2, hang_timeout=1))
    assert sink.lines == expected(40) and report.counters["worker_restarts"] >= 1
    assert "gave no answer for 1 s" in caplog.text


def test_a_slot_that_kills_workers_is_saved_counted_and_skipped(tmp_path):
    graph, sink = toy_graph(fault="die", at=9)
    report = graph.run(20, RunOptions(workers=2, quarantine=tmp_path))
    assert sink.lines == [(k, "poison" if k == 9 else payload) for k, payload in expected(40)]
    assert report.dropped == {"poison": 1}
    capture = open_capture(tmp_path / "frame4-slot1-1.sigmf-meta")
    assert capture.metadata.waveform == WAVEFORM and capture.metadata.frame_start == 0
    first, second = capture.read(0, WAVEFORM.frame_length).reshape(2, -1)
    assert (first == 0).all() and (second == 9).all()


class Stillborn(Step):
    def warm_up(self):
        os._exit(3)


def test_workers_that_cannot_start_are_not_replaced_for_ever():
    graph, step = Flowgraph(), Stillborn(Settings())
    graph.connect(Ramp(), Framer(), step, step)
    with pytest.raises(BlockError, match="exited with status 3 while warming up"):
        graph.run(options=RunOptions(workers=1))


class Compiling(Step):
    def warm_up(self):
        cache = Path(self.receiver.once)
        if not cache.exists():
            time.sleep(0.3)
            with cache.open("a") as file:
                file.write("compiled\n")


def test_one_worker_compiles_for_all(tmp_path):
    graph, step = Flowgraph(), Compiling(Settings(once=str(tmp_path / "cache")))
    graph.connect(Ramp(), Framer(), step, step)
    assert graph.run(0, RunOptions(workers=3)).workers == 3
    assert (tmp_path / "cache").read_text() == "compiled\n"


ENDLESS = """
import json, sys
from blocks.runtime import RunOptions
from tests.blocks.runtime.toys import *

source = Ramp()
graph, sink = toy_graph(source=source, fault="hang", at=int(sys.argv[2]))
said = []
def progress(report):
    if report.slots and not said:
        said.append(print("streaming", flush=True))
report = graph.run(options=RunOptions(layout=sys.argv[1]), progress=progress)
print(json.dumps([report.ended, source.given, sink.lines, sink.events]))
"""


@contextlib.contextmanager
def endless_run(layout, hang_at=-1):
    """A script in mid-stream. On the way out, checks that it has left nothing behind."""
    command = [sys.executable, "-c", ENDLESS, layout, str(hang_at)]
    root = Path(__file__).parents[3]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root, process_group=0) as script:
        try:
            assert script.stdout.readline() == "streaming\n"
            children = psutil.Process(script.pid).children()
            folders = [Path(child.cmdline()[-1]) for child in children if "watcher" in child.cmdline()]
            assert all(folder.stat().st_mode & 0o777 == 0o700 for folder in folders)
            assert len(folders) == (layout != "threads")
            yield script, children
        finally:
            script.kill()
    wait_until(lambda: not any(map(is_alive, children)) and not any(map(Path.exists, folders)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("layout", "number"), [("processes", signal.SIGINT), ("workers", signal.SIGTERM)])
def test_a_signal_drains_the_graph(layout, number):
    with endless_run(layout) as (script, children):
        for process in (script, *children):  # as a service manager does
            process.send_signal(number)
        ended, given, lines, events = json.loads(script.stdout.read())
        assert script.wait() == 0
    assert (ended, events, len(lines)) == ("interrupted", ["flush", "close"], given)
    assert all(
        line[1] in (wanted[1], "interrupted") for line, wanted in zip(lines, expected(given), strict=True)
    )


@pytest.mark.parametrize("layout", ["workers", "threads"])
def test_ctrl_c_does_not_wait_for_a_hung_block(layout):
    with endless_run(layout, hang_at=40) as (script, _):
        script.send_signal(signal.SIGINT)
        ended, given, lines, _ = json.loads(script.stdout.read())
        assert script.wait() == 0
    assert ended == "interrupted" and [k for k, _ in lines] == list(range(given))
    assert given <= 40 or lines[40] == [40, "interrupted"]


def test_nothing_outlives_a_killed_parent():
    with endless_run("workers", hang_at=40) as (script, children):
        children[-1].suspend()
        script.kill()

"""Remote workers, against receivers that these tests start on loopback or in their own namespaces."""

import contextlib
import os
import random
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from blocks.packets import DecodedSlot
from blocks.runtime import RunOptions, generate_keys
from blocks.runtime.remote.server import MAX_REPLY_BYTES, release
from blocks.runtime.transport import wire
from blocks.runtime.transport.keys import Keys, read_keys
from blocks.runtime.transport.messages import Done, Hello, JobBatch, JoinRefusal, Ready, WorkItem
from tests.blocks.runtime.toys import Ramp, expected, free_port, toy_graph, wait_until
from txsim._support.errors import InputError

ROOT = Path(__file__).parents[3]
WORKER = """
import sys
from blocks.runtime import serve
from tests.blocks.runtime.toys import *
serve(sys.argv[1], workers=1, blocks=[Step, Finish], {})
"""


@contextlib.contextmanager
def process(script, *arguments, inside=(), **streams):
    command = [*inside, sys.executable, "-c", script, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, text=True, **streams) as running:
        try:
            yield running
        finally:
            running.kill()


@contextlib.contextmanager
def receiver(seconds=0.004, **options):
    """An endless stream. On the way out, checks that every slot came out once and in order."""
    source = Ramp()
    graph, sink = toy_graph(source=source, seconds=seconds)
    graph.start(options=RunOptions(**options))
    try:
        yield graph
    finally:
        graph.stop()
        graph.wait()
    assert sink.lines == expected(source.given)


@contextlib.contextmanager
def caller(endpoint, keys=None, kind=zmq.DEALER):
    with zmq.Context() as context, context.socket(kind) as peer:
        peer.linger, peer.rcvtimeo, peer.sndtimeo = 0, 60_000, 60_000
        if keys:
            keys.protect_client(peer)
        peer.connect(endpoint)
        yield peer


def ask(peer, message):
    peer.send_multipart(wire.encode(message))
    return wire.decode(peer.recv_multipart())


def refused(graph):
    return graph.snapshot().counters.get("refused_messages", 0)


def streams_on(graph):
    before = graph.snapshot().slots
    wait_until(lambda: graph.snapshot().slots > before + 50)


def test_workers_join_and_leave_a_running_receiver(tmp_path):
    receiver_key, worker_key = generate_keys(tmp_path)
    port, script = free_port(), WORKER.format("keys=sys.argv[2]")
    with (
        process(script, port, worker_key) as first,  # it is there before the receiver
        contextlib.ExitStack() as later,
        receiver(workers=0, bind=str(port), keys=receiver_key) as graph,
    ):
        streams_on(graph)
        later.enter_context(process(script, port, worker_key))
        wait_until(lambda: graph.snapshot().workers == 2)
        streams_on(graph)
        first.kill()
        wait_until(lambda: graph.snapshot().workers == 1)
        streams_on(graph)
    assert graph.snapshot().counters["remote_workers_lost"] >= 1


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("keys"), free_port()
    generate_keys(folder)
    with receiver(0.02, workers=1, bind=str(port), keys=folder) as graph:
        yield graph, f"tcp://127.0.0.1:{port}", folder


@pytest.mark.parametrize("knows_the_receiver", [True, False])
def test_a_caller_with_the_wrong_key_or_none_gets_no_data(guarded, knows_the_receiver):
    graph, endpoint, folder = guarded
    keys = Keys(zmq.curve_keypair()[1], read_keys(folder, "worker").peer) if knows_the_receiver else None
    before = refused(graph)
    with caller(endpoint, keys) as peer:
        with contextlib.suppress(zmq.Again):
            peer.send_multipart(wire.encode(Hello(release())), zmq.DONTWAIT)
        wait_until(lambda: refused(graph) > before)
        assert not peer.poll(100)
    assert graph.snapshot().workers == 1


def test_a_worker_is_told_why_it_cannot_join(guarded, tmp_path):
    _, endpoint, folder = guarded
    generate_keys(tmp_path)
    other_waveform = WORKER.format("keys=sys.argv[2], waveform=Waveform(pilot_length=32, data_length=128)")
    with (
        process(WORKER.format("keys=sys.argv[2]"), endpoint, tmp_path, stderr=subprocess.PIPE) as wrong_key,
        process(other_waveform, endpoint, folder, stderr=subprocess.PIPE) as wrong_waveform,
    ):
        assert "InputError: the handshake with" in wrong_key.stderr.read()
        assert "slots is 2 at the receiver and 3 at the worker" in wrong_waveform.stderr.read()


def test_another_version_is_refused_by_name(guarded):
    _, endpoint, folder = guarded
    with caller(endpoint, read_keys(folder, "worker")) as peer:
        assert f"urasdr {release()}, and the worker 0.1" in ask(peer, Hello("0.1")).reason
        peer.send(msgpack.packb([1, b"", None]))
        answer = wire.decode(peer.recv_multipart())
        assert isinstance(answer, JoinRefusal) and "wire format 1" in answer.reason


def test_a_worker_that_answers_nonsense_loses_its_slots(guarded):
    graph, endpoint, folder = guarded
    with caller(endpoint, read_keys(folder, "worker")) as peer:
        welcome = ask(peer, Hello(release()))
        message = ask(peer, Ready("odd", welcome.session))
        while not isinstance(message, JobBatch):
            message = wire.decode(peer.recv_multipart())
        before, finish = refused(graph), welcome.wiring.names.index("Finish")
        nonsense = [[finish, DecodedSlot(position=None, payloads=[1])]]
        peer.send_multipart(
            wire.encode(Done([WorkItem(job.sequence, [], nonsense) for job in message.jobs], []))
        )
        wait_until(lambda: refused(graph) > before)
    streams_on(graph)


def malformed(count):
    chance = random.Random(3)
    honest = wire.encode(Done([WorkItem(0, [], [[0, np.ones(3)]])], []))[0]
    kinds = [
        lambda: [chance.randbytes(chance.randrange(200))],
        lambda: [honest[: chance.randrange(len(honest))]],
        lambda: [honest, chance.randbytes(10_000)],
        lambda: wire.encode(Hello(chance.random())),
        lambda: wire.encode(Ready("stranger", chance.randbytes(8))),
        lambda: [honest[:4] + b"\x91" * 5000],
        lambda: [honest[:4] + b"\xdd\xff\xff\xff\xff"],
    ]
    return (kinds[index % len(kinds)]() for index in range(count))


def test_ten_thousand_malformed_messages_on_each_socket_are_counted_and_refused():
    psutil = pytest.importorskip("psutil")
    port, others = free_port(), set(psutil.Process().children())
    with receiver(workers=1, bind=str(port)) as graph:
        (watcher,) = (c for c in set(psutil.Process().children()) - others if "watcher" in c.cmdline())
        folder, memory = watcher.cmdline()[-1], psutil.Process().memory_info().rss
        assert {path.name for path in Path(folder).iterdir() if path.is_socket()} == {"workers", "control"}
        sockets = {
            f"tcp://127.0.0.1:{port}": zmq.DEALER,
            f"ipc://{folder}/workers": zmq.DEALER,
            f"ipc://{folder}/control": zmq.PUSH,
        }
        for count, (endpoint, kind) in enumerate(sockets.items(), 1):
            with caller(endpoint, kind=kind) as peer:
                for frames in malformed(10_000):
                    peer.send_multipart(frames)
                wait_until(lambda count=count: refused(graph) >= count * 10_000)
            streams_on(graph)
        before = wait_until(lambda: (count := refused(graph)) >= 30_002 and count)  # with two hang-ups
        with caller(f"tcp://127.0.0.1:{port}") as peer:
            peer.send(bytes(MAX_REPLY_BYTES + 1))
            wait_until(lambda: refused(graph) > before)
        assert psutil.Process().memory_info().rss - memory < 100e6


def test_the_metrics_socket_refuses_what_is_not_a_request():
    pytest.importorskip("prometheus_client")
    port = free_port()
    with receiver(0.02, layout="threads", metrics=str(port)) as graph:
        for junk in [
            b"\x00\xff junk\r\n\r\n",
            b"GET /" + b"a" * 70_000,
            b"POST / HTTP/1.1\r\n\r\n",
            b"",
        ] * 2500:
            with socket.create_connection(("127.0.0.1", port)) as connection, contextlib.suppress(OSError):
                connection.sendall(junk)
                connection.shutdown(socket.SHUT_WR)
                connection.recv(1)
        wait_until(lambda: refused(graph) == 10_000)


RECEIVER = """
import sys
from blocks.runtime import RunOptions
from tests.blocks.runtime.toys import *

source = Ramp()
graph, sink = toy_graph(source=source, seconds=0.004)
graph.start(options=RunOptions(workers=0, bind="*:5600", keys=sys.argv[1]))
for workers in (2, 1):
    wait_until(lambda: graph.snapshot().workers == workers)
    before = len(sink.slots)
    wait_until(lambda: len(sink.slots) > before + 100)
    print(workers, flush=True)
graph.stop()
report = graph.wait()
print(sink.lines == expected(source.given), report.counters["retried_slots"] > 0)
"""


def ip(command):
    subprocess.run(["ip", *command.split()], check=True, capture_output=True)


@pytest.fixture
def namespaces():
    """A receiver's namespace with a link to each of two workers'. None has a way out to any other."""
    names = [f"urasdr-{os.getpid()}-{index}" for index in range(3)]
    if not shutil.which("ip"):
        pytest.skip("network namespaces need iproute2")
    with contextlib.ExitStack() as cleanup:
        try:
            for name in names:
                ip(f"netns add {name}")
                cleanup.callback(ip, f"netns delete {name}")
            for index in (1, 2):
                ip(f"-n {names[0]} link add to{index} type veth peer name up0 netns {names[index]}")
                for name, device, host in ((names[0], f"to{index}", 1), (names[index], "up0", 2)):
                    ip(f"-n {name} address add 10.77.{index}.{host}/24 dev {device}")
                    ip(f"-n {name} link set {device} up")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces, which needs root: {error.stderr.decode().strip()}")
        yield names


def test_cutting_one_of_two_links_loses_nothing(namespaces, tmp_path):
    generate_keys(tmp_path)
    inside = [("ip", "netns", "exec", name) for name in namespaces]
    script = WORKER.format("keys=sys.argv[2]")
    with (
        process(RECEIVER, tmp_path, inside=inside[0], stdout=subprocess.PIPE) as running,
        process(script, "10.77.1.1:5600", tmp_path, inside=inside[1]),
        process(script, "10.77.2.1:5600", tmp_path, inside=inside[2]),
    ):
        assert running.stdout.readline() == "2\n"
        ip(f"-n {namespaces[1]} link set up0 down")
        assert running.stdout.read() == "1\nTrue True\n"


def test_keys_are_private_and_never_overwritten(tmp_path):
    paths = generate_keys(tmp_path / "keys")
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o600, 0o600]
    with pytest.raises(InputError, match="never overwritten"):
        generate_keys(tmp_path / "keys")
    with pytest.raises(InputError, match="is the worker's key"):
        read_keys(paths[1], "receiver")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_survives_a_windows_editor(tmp_path, encoding):
    path, _ = generate_keys(tmp_path)
    keys = read_keys(path, "receiver")
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert read_keys(path, "receiver") == keys


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version 2"),
        ("_key = '", "_key = 'x", "damaged"),
        (" = ", " ", "damaged"),
    ],
)
def test_a_bad_key_file_is_refused(tmp_path, old, new, message):
    path, _ = generate_keys(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_keys(path, "receiver")

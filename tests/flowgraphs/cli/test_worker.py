import subprocess
import sys

from tests.blocks.runtime.toys import free_port

STREAM = ("run", "--users", 20, "--antennas", 8, "--ebn0", 0, "--frames", 4, "--out", "-")


def test_a_remote_worker_gives_the_messages_of_a_local_run(urasdr):
    port = free_port()
    assert urasdr("keygen").status == 0
    local = urasdr(*STREAM, "--layout", "threads")
    command = [
        sys.executable,
        "-m",
        "flowgraphs.cli",
        "worker",
        str(port),
        "--workers=1",
        "--keys=keys/worker.key",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as worker:
        try:
            remote = urasdr(*STREAM, "--workers", 0, "--bind", port, "--keys", "keys/receiver.key")
        finally:
            worker.terminate()
        assert "has joined" in worker.stderr.read() and worker.wait() == 0
    assert remote.out == local.out and len(local.messages) > 70


def test_the_wrong_key_file_is_bad_input(urasdr):
    urasdr("keygen")
    result = urasdr("worker", free_port(), "--keys", "keys/receiver.key")
    assert result.status == 2 and "give worker.key here" in result.err
    assert urasdr("keygen").status == 2

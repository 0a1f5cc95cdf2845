"""The other ends of the sockets: a sender of our own, and real GNU Radio under the system's Python."""

import contextlib
import functools
import socket
import subprocess
import textwrap
import time

import pytest
import zmq

SYSTEM_PYTHON = "/usr/bin/python3"
PATIENCE = 60  # seconds; only a failing test waits this long


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def peer(kind, **options):
    with zmq.Context() as context, context.socket(kind) as end:
        end.linger, end.rcvtimeo, end.sndtimeo = 0, PATIENCE * 1000, PATIENCE * 1000
        for name, value in options.items():
            setattr(end, name, value)
        yield end


def until(packets, done):
    """Drive a source until `done(what it has given)`."""
    given, deadline = [], time.monotonic() + PATIENCE
    while not done(given):
        assert time.monotonic() < deadline
        if (packet := next(packets)) is not None:
            given.append(packet)
    return given


@functools.cache
def _has_gnuradio():
    try:
        command = [SYSTEM_PYTHON, "-c", "import gnuradio.zeromq"]
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def require_gnuradio():
    if not _has_gnuradio():
        pytest.skip(f"GNU Radio is not installed for {SYSTEM_PYTHON}: apt-get install gnuradio")


@contextlib.contextmanager
def gnuradio(script, folder):
    """Run a script that has `top`, a top block, until the block of the `with` ends."""
    require_gnuradio()
    opening = (
        "import sys, time, numpy as np, pmt\nfrom gnuradio import blocks, gr, zeromq\ntop = gr.top_block()\n"
    )
    command = [SYSTEM_PYTHON, "-u", "-c", opening + textwrap.dedent(script)]
    with subprocess.Popen(
        command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()

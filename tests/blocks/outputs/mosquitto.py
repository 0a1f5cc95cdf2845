"""A real broker on loopback, which a test may kill and start again."""

import getpass
import os
import queue
import shutil
import signal
import socket
import subprocess
import time

import pytest

from tests.blocks.gnuradio.peers import PATIENCE, free_endpoint

USER, PASSWORD = "station", "s3cr3t/#@:x"


def free_port():
    return int(free_endpoint().rpartition(":")[2])


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Mosquitto:
    """With `secure`, it wants TLS and a password; its certificate, for 127.0.0.1, is also the client's."""

    def __init__(self, folder, secure=False, client_certificate=False):
        self._client = pytest.importorskip("paho.mqtt.client", reason="the mqtt extra is not installed")
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not (self._program and shutil.which("openssl")):
            pytest.skip("Mosquitto is not installed: apt-get install mosquitto openssl")
        self.folder, self.port, self._process, self._subscriber = folder, free_port(), None, None
        self.url, self.authority = f"mqtt://127.0.0.1:{self.port}", folder / "certificate.pem"
        self._plain_port = free_port() if secure else self.port
        lines = [f"user {getpass.getuser()}", "per_listener_settings true", "max_queued_messages 100000"]
        lines += [f"listener {self._plain_port} 127.0.0.1", "allow_anonymous true"]
        if secure:
            self._make_secrets()
            lines += [f"listener {self.port} 127.0.0.1", "password_file passwords", "keyfile key.pem"]
            lines += ["certfile certificate.pem", "cafile certificate.pem"]
            lines += [f"require_certificate {str(client_certificate).lower()}"]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        command = [self._program, "-c", "mosquitto.conf"]
        with open(self.folder / "mosquitto.log", "a") as log:
            self._process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        wait_for(self._is_listening)

    def kill(self):
        if self._subscriber:
            self._subscriber.disconnect()
        if self._process:
            self._process.kill()
            self._process.wait()

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def subscribe(self):
        """A function that gives the next message on any topic."""
        events = queue.SimpleQueue()
        client = self._subscriber = self._client.Client(self._client.CallbackAPIVersion.VERSION2)
        client.on_subscribe = client.on_message = lambda client, _, event, *rest: events.put(event)
        client.connect("127.0.0.1", self._plain_port)
        client.subscribe("#", qos=1)
        client.loop_start()
        events.get(timeout=PATIENCE)
        return lambda: events.get(timeout=PATIENCE)

    def _is_listening(self):
        assert self._process.poll() is None, (self.folder / "mosquitto.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _make_secrets(self):
        certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
        certificate += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem"
        for command in (certificate, f"mosquitto_passwd -c -b passwords {USER} {PASSWORD}"):
            subprocess.run(command.split(), cwd=self.folder, check=True, capture_output=True)

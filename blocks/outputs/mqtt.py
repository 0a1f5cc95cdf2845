"""Publishes messages to an MQTT broker, without ever waiting for it."""

import contextlib
import logging
import secrets
import ssl
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

from blocks.messages import MessageFields
from blocks.outputs.broker import Broker
from blocks.packets import DecodedSlot
from blocks.runtime import Sink
from txsim._support.errors import InputError
from txsim._support.text import read_text

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion
except ImportError as error:
    raise InputError("--mqtt needs an extra: pip install 'urasdr[mqtt]'") from error

MAX_QUEUED = 100_000  # messages, or about 25 MB
_MAX_UNACKNOWLEDGED = 20  # what Mosquitto allows a client by default
_KEEPALIVE = 15  # this and the rest are in seconds
_FIRST_RETRY, _LAST_RETRY = 0.1, 2.0
_FIRST_ANSWER = 3.0  # the wait for a refusal, before the stream begins
_DRAIN_PATIENCE, _HURRIED_DRAIN = 5.0, 0.3

log = logging.getLogger(__name__)


class MqttSink(Sink):
    """Publishes each message as JSON at QoS 1, to `mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT][/TOPIC]`.

    While the broker is away, up to `max_queued` messages wait. The oldest beyond that are lost and counted,
    as are those that still wait at the end. With TLS, `authority` is a PEM file of certificates to trust in
    place of the system's, and `certificate` is one of this client's certificate and key.
    """

    accepts = (DecodedSlot,)

    def __init__(
        self,
        url: str,
        *,
        password: str | None = None,
        authority: Path | None = None,
        certificate: Path | None = None,
        insecure: bool = False,
        fields: MessageFields | None = None,
        max_queued: int = MAX_QUEUED,
    ) -> None:
        broker = Broker.parse(url, password)
        if not broker.tls and (authority or certificate):
            raise InputError("--mqtt-ca and --mqtt-cert are for TLS: begin the URL with mqtts://")
        if broker.password and not (broker.tls or broker.is_loopback or insecure):
            raise InputError(
                "the MQTT password would cross the network unencrypted: use mqtts://, or add --insecure"
            )
        self._fields = fields or MessageFields()
        self._publisher = _Publisher(broker, _tls(authority, certificate) if broker.tls else None, max_queued)
        self._hurry = threading.Event()
        self._closed = False

    def warm_up(self) -> None:
        publisher = self._publisher
        publisher.start()
        publisher.answered.wait(_FIRST_ANSWER)
        if publisher.refusal:
            raise InputError(f"{publisher.broker}: {publisher.refusal}")
        publisher.streaming = True

    def work(self, packet: DecodedSlot) -> None:
        if messages := self._fields.json(packet):
            self._publisher.add(messages)

    def interrupt(self) -> None:
        self._hurry.set()

    def flush(self) -> None:
        """Waits for as long as acknowledgements keep coming, or only briefly after an interrupt."""
        began = heard = time.monotonic()
        waiting = self._publisher.waiting
        while waiting and time.monotonic() < (
            began + _HURRIED_DRAIN if self._hurry.is_set() else heard + _DRAIN_PATIENCE
        ):
            time.sleep(0.01)
            if self._publisher.waiting < waiting:
                waiting, heard = self._publisher.waiting, time.monotonic()

    def close(self) -> None:
        self._publisher.stop()
        self._closed = True

    def counters(self) -> dict[str, int]:
        publisher = self._publisher
        with publisher.lock:
            abandoned = publisher.waiting if self._closed else 0
            return {
                "mqtt_acknowledged": publisher.acknowledged,
                "mqtt_waiting": publisher.waiting - abandoned,
                "mqtt_lost": publisher.displaced + abandoned,
            }


class _Publisher(threading.Thread):
    """The one thread that uses the client. After a break, the client repeats what was not acknowledged."""

    def __init__(self, broker: Broker, tls: ssl.SSLContext | None, max_queued: int) -> None:
        super().__init__(name="mqtt", daemon=True)
        self.broker = broker
        self.lock = threading.Lock()
        self.waiting = self.acknowledged = self.displaced = 0  # every message is in one of these counts
        self.answered = threading.Event()  # the first attempt has an outcome
        self.refusal = ""  # a failure that the user must correct
        self.streaming = False
        self._queue: deque[str] = deque(maxlen=max_queued)
        self._unacknowledged = 0
        self._woken, self._stopped = threading.Event(), threading.Event()
        self._retry, self._trouble = _FIRST_RETRY, ""
        self._client = client = Client(CallbackAPIVersion.VERSION2, f"urasdr{secrets.token_hex(8)}")
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.max_inflight_messages = _MAX_UNACKNOWLEDGED
        client.username_pw_set(broker.user, broker.password)
        if tls:
            client.tls_set_context(tls)
        client.connect_async(broker.host, broker.port, _KEEPALIVE)

    def add(self, messages: list[str]) -> None:
        with self.lock:
            before = len(self._queue)
            self._queue.extend(messages)
            added = len(self._queue) - before
            self.waiting += added
            self.displaced += len(messages) - added
        self._woken.set()

    def stop(self) -> None:
        self._stopped.set()
        self._woken.set()
        if self.is_alive():
            self.join(0.1)  # it may be waiting for a host that does not answer

    def run(self) -> None:
        while not self._stopped.is_set():
            self.refusal = ""
            try:
                self._client.reconnect()
                self._publish_while_connected()
                trouble = "the connection has broken"
            except ssl.SSLCertVerificationError as error:
                trouble = self.refusal = (
                    f"the broker's certificate is not trusted ({error.verify_message}): "
                    "check the host's name, or give its authority with --mqtt-ca"
                )
            except OSError as error:
                trouble = f"cannot reach the broker ({error.strerror or error})"
            if self.refusal and not self.streaming:
                break
            self._tell(self.refusal or trouble)
            self.answered.set()
            self._stopped.wait(self._retry)
            self._retry = min(2 * self._retry, _LAST_RETRY)
        self.answered.set()
        with contextlib.suppress(OSError):
            self._client.disconnect()

    def _publish_while_connected(self) -> None:
        client = self._client
        while not self._stopped.is_set():
            self._woken.clear()
            while client.is_connected() and self._queue and self._unacknowledged < _MAX_UNACKNOWLEDGED:
                with self.lock:
                    message = self._queue.popleft()
                self._unacknowledged += 1
                client.publish(self.broker.topic, message, qos=1)
            idle = client.is_connected() and not self._unacknowledged
            if idle:
                self._woken.wait(1.0)
            if client.loop(0.0 if idle else 0.05):
                return

    def _tell(self, trouble: str) -> None:
        if trouble != self._trouble and not self._stopped.is_set():
            log.warning("%s: %s; messages are kept while it is tried again", self.broker, trouble)
        self._trouble = trouble

    def _on_connect(self, client: Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if not reason.is_failure:
            log.log(logging.WARNING if self._trouble else logging.INFO, "%s: connected", self.broker)
            self._retry, self._trouble = _FIRST_RETRY, ""
            self.answered.set()
        elif reason != "Server unavailable":
            self.refusal = f"the broker refuses this client ({reason}): check the user and the password"

    def _on_publish(self, *_: Any) -> None:
        self._unacknowledged -= 1
        with self.lock:
            self.waiting -= 1
            self.acknowledged += 1


def _tls(authority: Path | None, certificate: Path | None) -> ssl.SSLContext:
    """It checks the broker's certificate, and the name in it."""
    # Empty text would stand for the system's authorities, hence the last line end.
    trusted = read_text(authority).encode("ascii", "replace").decode() + "\n" if authority else None
    try:
        context = ssl.create_default_context(cadata=trusted)
    except ssl.SSLError:
        raise InputError(f"{authority} holds no certificate: --mqtt-ca takes a PEM file") from None
    try:
        if certificate:
            context.load_cert_chain(certificate, password="")  # with None, OpenSSL would ask on the terminal
    except OSError as error:
        raise InputError(
            f"cannot read {certificate} ({error.strerror}): "
            "--mqtt-cert takes one PEM file of a certificate and its unencrypted key"
        ) from None
    return context

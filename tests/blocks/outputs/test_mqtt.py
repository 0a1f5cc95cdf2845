import contextlib
import json
import socket
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks import DecodedSlot
from blocks.outputs.broker import Broker
from blocks.packets import SlotPosition
from tests.blocks.outputs.mosquitto import PASSWORD, USER, Mosquitto, wait_for
from txsim import InputError

pytest.importorskip("paho.mqtt", reason="the mqtt extra is not installed")
from blocks.outputs import MqttSink, mqtt


@contextlib.contextmanager
def running(url, **settings):
    with contextlib.closing(MqttSink(url, **settings)) as sink:
        sink.warm_up()
        yield sink


def send(sink, numbers):
    for number in numbers:
        position = SlotPosition(frame=number, slot=0, sample=0)
        sink.work(DecodedSlot(position=position, payloads=["ab"], snr_db=[1.0]))


def account(sink):
    return tuple(sink.counters()[f"mqtt_{name}"] for name in ("acknowledged", "waiting", "lost"))


def test_every_message_is_acknowledged_though_the_broker_is_killed_in_mid_stream(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker:
        broker.start()
        receive = broker.subscribe()
        with running(f"{broker.url}/site/one") as sink:
            send(sink, range(100))
            first = [receive() for _ in range(100)]
            wait_for(lambda: account(sink) == (100, 0, 0))
            broker.freeze()  # so that some are on their way when it dies
            send(sink, range(100, 200))
            wait_for(lambda: sink._publisher._unacknowledged)
            broker.kill()
            send(sink, range(200, 300))
            assert account(sink) == (100, 200, 0)
            # The sink is held back only until the subscriber is there to see what it sends.
            with held_back(sink):
                broker.start()
                receive = broker.subscribe()
            second = [receive() for _ in range(200)]
            sink.flush()
        assert [json.loads(message.payload)["frame"] for message in first + second] == list(range(300))
        assert {(message.topic, message.qos) for message in first + second} == {("site/one", 1)}
        assert account(sink) == (300, 0, 0)
        assert "the connection has broken" in caplog.text and caplog.text.endswith(": connected\n")


@contextlib.contextmanager
def held_back(sink):
    waiting, released = threading.Event(), threading.Event()
    sink._publisher._client.on_pre_connect = lambda *_: (waiting.set(), released.wait())
    wait_for(waiting.is_set)
    yield
    released.set()


def test_a_full_queue_loses_its_oldest_and_counts_them(tmp_path):
    with Mosquitto(tmp_path) as broker, running(broker.url, max_queued=10) as sink:
        send(sink, range(25))
        assert account(sink) == (0, 10, 15)
        with held_back(sink):
            broker.start()
            receive = broker.subscribe()
        assert [json.loads(receive().payload)["frame"] for _ in range(10)] == list(range(15, 25))
        sink.flush()
    assert account(sink) == (10, 0, 15)


def test_a_broker_that_never_answers_holds_up_neither_the_stream_nor_its_end(monkeypatch):
    monkeypatch.setattr(mqtt, "_FIRST_ANSWER", 0.0)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        with running(f"mqtt://127.0.0.1:{mute.getsockname()[1]}") as sink:
            send(sink, range(1000))
            sink.interrupt()
            sink.flush()
        assert account(sink) == (0, 0, 1000)


def test_tls_checks_the_broker_and_the_broker_checks_the_client(tmp_path, caplog):
    caplog.set_level("INFO")
    with Mosquitto(tmp_path, secure=True, client_certificate=True) as broker:
        broker.start()
        both = tmp_path / "client.pem"
        both.write_text(broker.authority.read_text() + (tmp_path / "key.pem").read_text())
        (saved := tmp_path / "saved.pem").write_text(f"# Ünï\n{broker.authority.read_text()}", "utf-16")
        url, trusting = f"mqtts://{USER}@127.0.0.1:{broker.port}", {"authority": saved}
        failures = [
            (url, {}, "certificate is not trusted"),
            (url.replace("127.0.0.1", "localhost"), trusting, "Hostname mismatch"),
            (url, trusting | {"password": PASSWORD[:-1]}, "check the user and the password"),
            (url, {"authority": "/dev/null"}, "--mqtt-ca takes a PEM file"),
            (url, {"certificate": broker.authority}, "certificate and its unencrypted key"),
        ]
        for address, settings, cause in failures:
            settings = {"password": PASSWORD, "certificate": both} | settings
            with pytest.raises(InputError, match=cause) as refusal, running(address, **settings):
                pass
            assert USER not in str(refusal.value) and "s3cr3t" not in str(refusal.value)
        with running(url, password=PASSWORD, certificate=both, **trusting) as sink:
            send(sink, range(3))
            sink.flush()
    assert account(sink) == (3, 0, 0)
    assert "connected" in caplog.text and USER not in caplog.text and "s3cr3t" not in caplog.text


def test_a_password_leaves_the_machine_unencrypted_only_if_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(Broker, "is_loopback", False)
    with Mosquitto(tmp_path) as broker:
        url = broker.url.replace("//", "//user:word@")
        with pytest.raises(InputError, match="unencrypted"):
            MqttSink(url)
        MqttSink(url, insecure=True).close()


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("mqtt://localhost", "mqtt://localhost:1883/urasdr/messages"),
        (" MQTTS://me:12/34#?@[::1]/a/b%20c\n", "mqtts://[::1]:8883/a/b c"),
        ("mqtts://me@127.0.0.1:99/", "mqtts://127.0.0.1:99/urasdr/messages"),
    ],
)
def test_a_url_is_shown_without_its_credentials(url, shown):
    assert str(Broker.parse(url)) == shown


@pytest.mark.parametrize(
    "url",
    [
        "localhost",
        "http://localhost",
        "mqtt://",
        "mqtt://me:word",
        "mqtt://localhost:0",
        "mqtt://localhost/a/#",
    ],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(InputError, match="MQTT URL"):
        Broker.parse(url)


@given(st.text(), st.text(), st.sampled_from(["mqtt://", "mqtts://", "mqt://", ""]), st.text("/:?#[]1"))
def test_no_password_shows_whatever_surrounds_it(before, after, scheme, tail):
    try:
        broker = Broker.parse(f"{scheme}me:{before}SECRET{after}@localhost{tail}")
        shown = f"{broker} {broker!r}"
    except InputError as error:
        shown = str(error)
    assert "secret" not in shown.lower()

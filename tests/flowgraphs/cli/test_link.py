"""A base station's options, from the command line."""

import json
import socket
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from blocks import Report
from blocks.formats import open_capture
from flowgraphs.runs.outcome import Outcome
from rxchain import JointReceiver
from tests.blocks.gnuradio.peers import PATIENCE
from tests.blocks.outputs.mosquitto import PASSWORD, USER, Mosquitto
from tests.blocks.soapy.player import player
from txsim import PRESETS

SMALL = ["--users", 6, "--antennas", 8, "--ebn0", 6, "--frames", 2]
QUICK = ["--layout", "threads"]
FRAME = PRESETS["long"].waveform.frame_length


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_a_radio_is_decoded_across_an_overflow_with_its_own_times_and_recorded(urasdr, tmp_path):
    texts = [f"héllo {number}" for number in range(18)]
    Path("payloads").write_text("\n".join(text.encode().hex() for text in texts))
    urasdr("simulate", "sent.sigmf-meta", *SMALL[:-2], "--payloads", "payloads", "--samples-per-symbol", 2)
    loss = {"lose_at": 2 * FRAME, "lose": 2 * FRAME}
    radio = player(tmp_path / "sent.sigmf-data", channels=8, epoch=1_767_225_600 * 10**9, **loss)
    result = urasdr(
        *(
            "listen",
            f"soapy:{radio}",
            "--frequency",
            "868M",
            "--sample-rate",
            "199.9k",
            "--symbol-rate",
            "100k",
        ),
        *("--channels", "0,1,2,3,4,5", "--gain", 20, "--frame-start", 0, "--frames", 2, "--show-text"),
        *(
            "--lossless",
            "--idle-timeout",
            PATIENCE,
            "--record",
            "heard.sigmf-meta",
            "--report",
            "report",
            *QUICK,
        ),
    )
    assert sorted(message["text"] for message in result.messages) == sorted(texts[:6] + texts[12:])
    for message in result.messages:  # the channels began 0.2 s after the radio's clock showed the new year
        assert message["time"] == f"2026-01-01T00:00:{0.2 + message['sample'] / 200e3:09.6f}Z"
    assert "868 MHz, 200,000 samples/s, gain 20 dB" in result.err
    assert "sample rate to 200,000 Hz, and not to 199,900 Hz" in result.err
    counters = json.loads(Path("report").read_text())["counters"]
    assert (counters["overflows"], counters["lost_samples"]) == (1, 2 * FRAME)
    heard = open_capture("heard.sigmf-meta")
    assert (heard.sample_rate, heard.frequency, list(heard.gaps)) == (200e3, 868e6, [(2 * FRAME, 2 * FRAME)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--sample-rate", "1M"], "--frequency 868M"),
        (["--sample-rate", "1M", "--frequency", "868M", "--channels", "A"], "takes numbers"),
        (["--sample-rate", "1M", "--frequency", "868M", "--channels", "0,0"], "different numbers"),
        (
            ["--sample-rate", "1M", "--frequency", "868M", "--channels", "0", "--antennas", 2],
            "give one of them",
        ),
    ],
)
def test_a_radio_that_is_badly_described_is_refused(urasdr, options, cause):
    result = urasdr("listen", f"soapy:{player('/dev/null')}", *options)
    assert result.status == 2 and cause in result.err


def test_mqtt_gets_what_the_file_gets_and_the_credentials_show_nowhere(urasdr, tmp_path, monkeypatch):
    with Mosquitto(tmp_path, secure=True) as broker:
        broker.start()
        receive = broker.subscribe()
        monkeypatch.setenv("URASDR_MQTT_PASSWORD", PASSWORD)
        mqtt = ["--mqtt", f"mqtts://{USER}@127.0.0.1:{broker.port}", "--mqtt-ca", broker.authority]
        result = urasdr(
            "run", *SMALL, *QUICK, *mqtt, "--out", "out", "--report", "report", "--log-interval", 1
        )
        assert "mqtt     12 messages acknowledged" in result.out
        assert [json.loads(receive().payload) for _ in range(12)] == lines("out")
    said = result.out + result.err + Path("report").read_text()
    assert "connected" in said and USER not in said and PASSWORD not in said


def test_a_restart_appends(urasdr):
    for _ in range(2):
        assert urasdr("run", *SMALL, *QUICK, "--out", "log", "--append").status == 0
    assert len(messages := lines("log")) == 24 and messages[:12] == messages[12:]
    assert "name one with --out" in urasdr("run", "--append").err


def test_the_estimates_are_the_channels_of_the_messages(urasdr):
    np.save("vectors.npy", vectors := np.exp(2j * np.pi * np.outer(np.arange(8), np.arange(8)) / 8))
    options = ["--users", 2, "--ebn0", 20, "--frames", 3, "--channel-vectors", "vectors.npy"]
    messages = urasdr("run", *options, "--workers", 1, "--estimates", "saved.npz", "--out", "-").messages
    saved = np.load("saved.npz")
    assert len(messages) == 6 and list(saved["payload"]) == [message["payload"] for message in messages]
    directions = saved["channel"] / np.linalg.norm(saved["channel"], axis=1, keepdims=True)
    assert np.abs(directions @ vectors.conj().T).max(axis=1) == pytest.approx(8**0.5, rel=0.01)
    assert urasdr("run", *options, "--estimates", "vectors.npy").status == 2


def test_the_dashboard_changes_no_message_and_needs_a_free_port(urasdr):
    plain = urasdr("run", *SMALL, *QUICK, "--out", "-")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "give a free port" in urasdr("run", "--dashboard", port).err
    watched = urasdr("run", *SMALL, *QUICK, "--out", "-", "--dashboard", port)
    assert f"http://127.0.0.1:{port}/" in watched.err and watched.messages == plain.messages != []


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"refused_words": 4, "decoded": 1}, None),
        ({"refused_words": 40, "decoded": 1000}, None),
        ({"refused_words": 40, "decoded": 0}, "a wrong carrier (--tune) or waveform"),
        ({"refused_words": 40, "decoded": 100}, "cause is users' offsets"),
        ({"refused_words": 40, "decoded": 100, "counters": {"lost_samples": 9}}, "cause is the gaps"),
    ],
)
def test_many_refused_words_bring_a_warning_with_the_likely_cause(changes, cause):
    zeros = dict.fromkeys(
        ["workers", "seconds", "cpu_seconds", "frames", "slots", "decoded", "dropped_slots"], 0
    )
    report = Report(
        **zeros,
        **{name: {} for name in ("dropped", "rounds", "decodes", "counters")},
        ended="finished",
        layout="threads",
        reduced_slots=0,
        frames_per_s=0,
        latency_ms={"p50": 0, "p99": 0, "max": 0},
        blocks=[],
    )
    outcome = Outcome(replace(report, **changes), JointReceiver(PRESETS["long"].waveform), None, False)
    assert f"refused  {changes['refused_words']} words" in "\n".join(outcome.summary())
    assert [cause in text for text in outcome.warnings() if "refused" in text] == [True] * bool(cause)

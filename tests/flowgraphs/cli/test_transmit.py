"""A device's signal, from the command to a decoded message."""

import json
import subprocess
import sys

import numpy as np
import pytest
import zmq

from blocks.formats import CaptureOptions, open_capture
from tests.blocks.formats.forms import read_all
from tests.blocks.gnuradio.peers import PATIENCE, free_endpoint, gnuradio, peer
from txsim import PRESETS
from txsim.encoder import encode
from txsim.pulse import Pulse
from txsim.whitening import messages_of

LONG = PRESETS["long"].waveform
HELLO = "00000000000000068656c6c6f"


def samples_of(path):
    return read_all(open_capture([path], CaptureOptions(antennas=1)))


def test_each_payload_is_in_its_frame_and_slot_at_the_tuned_frequency(urasdr, tmp_path):
    options = "--sample-rate", "250k", "--symbol-rate", "50k", "--tune", "-60k", "--truth", "-", "--frames", 6
    sent = urasdr("transmit", "x.cf32", "--text", "hello", "--text", "é", *options).messages
    assert [int(each["payload"], 16) for each in sent] == [int(HELLO, 16), 0xC3A9] * 3
    assert len({each["slot"] for each in sent}) > 1
    samples = samples_of(tmp_path / "x.cf32")
    assert len(samples) == 6 * 5 * LONG.frame_length
    assert np.abs(samples).max() == pytest.approx(0.95)

    expected = np.zeros((6, LONG.slots, LONG.slot_length), complex)
    for each in sent:
        expected[each["frame"], each["slot"]] = encode(LONG, messages_of(LONG, [each["payload"]]), [0])
    centred = samples * np.exp(2j * np.pi * 60 / 250 * np.arange(len(samples)))[:, None]
    symbols = Pulse(5).match(centred, 0, 5, expected.size)[:, 0]
    symbols *= np.linalg.norm(expected) / np.linalg.norm(symbols)
    assert np.abs(symbols - expected.ravel())[8:-8].max() < 0.02


def test_every_output_holds_the_same_signal(urasdr, tmp_path):
    (tmp_path / "p.txt").write_text("0x68656C6C6F\n")
    urasdr("transmit", "x.sigmf-meta", "--text", "hello")
    urasdr("transmit", "y.sigmf-meta", "--text", "hello", "--format", "ci16")
    urasdr("transmit", "x.ci16", "--payload", HELLO)
    urasdr("transmit", "x.cs8", "--payloads", "p.txt")
    urasdr("transmit", "x.bin", "--text", "hello", "--format", "ci8")
    reference = samples_of(tmp_path / "x.sigmf-meta")
    for name, step in [("y.sigmf-meta", 2**-15), ("x.ci16", 2**-15), ("x.cs8", 2**-7)]:
        assert np.abs(samples_of(tmp_path / name) - reference).max() < step
    assert (tmp_path / "x.bin").read_bytes() == (tmp_path / "x.cs8").read_bytes()


def test_a_feed_and_standard_output_get_the_same_samples():
    command = [sys.executable, "-m", "flowgraphs.cli", "transmit", "-", "--text", "hello", "--feed"]
    with peer(zmq.PULL) as radio:
        radio.connect(endpoint := free_endpoint())
        written = subprocess.run(
            [*command, endpoint], capture_output=True, check=True, timeout=PATIENCE
        ).stdout
        fed = b""
        while len(fed) < len(written):
            fed += radio.recv()
    assert len(written) == 8 * 2 * LONG.frame_length
    assert fed == written


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("x.cf32 --text thirteen-long", "13 bytes in UTF-8, and the limit is 12"),
        ("x.cf32 --text \udcff", "not valid text"),
        ("x.cf32", "one of --text"),
        ("x.cf32 --text a --payload 1", "one of --text"),
        ("x.cf32 --text a --text b --frames 1", "raise --frames"),
        ("x.cf32 --text a --tune 50k", "--sample-rate of 235,000 or more"),
        ("x.cf32 --text a --sample-rate 150k", "samples per symbol must be"),
        ("x.cf32 --text a --format ci8", "disagree"),
        ("x.cu8 --text a", "cf32, ci16 or ci8"),
        ("x.wav --text a --format ci16", "cannot tell how"),
        ("x.bin --text a", "cannot tell how"),
        ("--text a", "--feed"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(urasdr, tmp_path, arguments, words):
    result = urasdr("transmit", *arguments.split())
    assert result.status == 2 and words in result.err
    assert not list(tmp_path.iterdir())


def test_the_clean_signal_decodes(urasdr):
    urasdr("transmit", "x.sigmf-meta", "--text", "hello")
    result = urasdr("decode", "x.sigmf-meta", "--show-text", "--layout", "threads")
    assert [each.get("text") for each in result.messages] == ["hello"]


def through_gnu_radio(folder, samples):
    """20 ppm at 868 MHz, in the carrier and the clock. The recording states only its rates."""
    samples.astype(np.complex64).tofile(folder / "sent.cf32")
    script = """
    from gnuradio import channels
    channel = channels.channel_model(
        noise_voltage=0.3, frequency_offset=20e-6 * 868e6 / 400e3, epsilon=1 + 20e-6, taps=[0.6 - 0.8j]
    )
    top.connect(blocks.file_source(8, "sent.cf32"), channel, sink := blocks.file_sink(8, "air.sigmf-data"))
    top.run()
    sink.close()
    """
    with gnuradio(script, folder) as process:
        assert process.wait() == 0
    stated = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:sample_rate": 400e3}
    stated |= {"urasdr:waveform": {}, "urasdr:samples_per_symbol": 4}
    captures = [{"core:sample_start": 0, "core:frequency": 868e6}]
    (folder / "air.sigmf-meta").write_text(json.dumps({"global": stated, "captures": captures}))
    return "air.sigmf-meta"


def test_hello_crosses_gnu_radios_channel_with_a_crystals_error(urasdr, tmp_path):
    urasdr("transmit", "x.cf32", "--text", "hello", "--sample-rate", "400k")
    air = through_gnu_radio(tmp_path, np.pad(samples_of(tmp_path / "x.cf32")[:, 0], (7777, 3000)))
    result = urasdr("decode", air, "--show-text", "--layout", "threads")
    assert [each.get("text") for each in result.messages] == ["hello"]


def test_bursts_at_arbitrary_times_are_each_found_where_they_came(urasdr, tmp_path):
    starts = {"one": 5003, "two": 31_234, "three": 38_111, "four": 150_002}
    stream = np.zeros(160_000, complex)
    for text, start in starts.items():
        (sent,) = urasdr(
            "transmit", "x.cf32", "--text", text, "--sample-rate", "400k", "--truth", "-"
        ).messages
        first, frame = start - 4 * sent["slot"] * LONG.slot_length, samples_of(tmp_path / "x.cf32")[:, 0]
        stream[first : first + len(frame)] += frame[: len(stream) - first]
    air = through_gnu_radio(tmp_path, stream)
    messages = urasdr("decode", air, "--show-text", "--layout", "threads").messages
    assert [each.get("text") for each in messages] == list(starts)
    assert [each["sample"] for each in messages] == pytest.approx(list(starts.values()), abs=10)
    places = [(each["frame"], each["slot"]) for each in messages]
    assert places == sorted(set(places))

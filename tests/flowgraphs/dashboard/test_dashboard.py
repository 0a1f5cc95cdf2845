import contextlib
import http.client
import json
import queue
import socket

import numpy as np
import pytest

from blocks import DecodedSlot, Flowgraph, Output, RunOptions, Samples, Source
from blocks.packets import SlotPosition
from flowgraphs.dashboard import monitors
from flowgraphs.dashboard.server import Dashboard
from flowgraphs.runs import Stream
from flowgraphs.runs.outcome import Outcome
from rxchain import JointReceiver
from tests.blocks.gnuradio.peers import PATIENCE
from tests.blocks.outputs.mosquitto import free_port, wait_for
from txsim import Waveform

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>hé</b>"


class Fed(Source):
    """Gives out what a test puts in."""

    samples = Output(Samples)
    messages = Output(DecodedSlot)

    def __init__(self):
        self.queue = queue.SimpleQueue()

    def packets(self, frames=None):
        while True:
            try:
                yield self.queue.get(timeout=0.05)
            except queue.Empty:
                yield None


@pytest.fixture
def station():
    """A function that gives the dashboard a packet, and its port."""
    graph, source, receiver, port = Flowgraph(), Fed(), JointReceiver(Waveform()), free_port()
    stream = Stream(
        graph=graph, receiver=receiver, messages=source.messages, samples=source.samples, sample_rate=4e5
    )
    dashboard = Dashboard(str(port), stream, lambda: Outcome(graph.snapshot(), receiver, None, False), MARKUP)
    graph.start(options=RunOptions(layout="threads"))
    with dashboard.serving():
        yield source.queue.put, port
    graph.stop()
    graph.wait()


def get(port, path, host="127.0.0.1"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request("GET", path, headers={"Host": host})
        response = connection.getresponse()
        return response.status, response.read()


def slot(frame, *texts, dropped=""):
    return DecodedSlot(
        position=SlotPosition(frame=frame, slot=0, sample=0),
        payloads=[text.encode().hex() for text in texts],
        snr_db=[3.0] * len(texts),
        carrier_offsets=[0.00125] * len(texts),
        timing_offsets=[-2.5] * len(texts),
        dropped=dropped,
    )


def tone(length, start=0):
    """At a quarter of the sample rate, and at 0 dB, −20 dB and not at all on three antennas."""
    wave = 1j ** np.arange(start, start + length)
    return Samples(start=start, samples=np.outer(wave, [1, 0.1, 0]).astype(np.complex64))


def test_chromium_sees_the_page_change_and_markup_as_text(station):
    pytest.importorskip("playwright", reason="Playwright is not installed")
    from benchmarks.browser import CHROMIUM, browser_page

    if CHROMIUM is None:
        pytest.skip("Chromium is not installed: apt-get install chromium")
    give, port = station
    with browser_page() as page:
        faults, requests = [], []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#status.live")
        pictures = lambda: page.eval_on_selector_all("canvas", "all => all.map(one => one.toDataURL())")  # noqa: E731
        before = pictures()
        assert page.locator("#messages tr").count() == 0

        for packet in (tone(4096), slot(6, dropped="overload"), slot(7, MARKUP)):
            give(packet)
        page.wait_for_selector("#messages tr")
        page.wait_for_selector("#axis:has-text('kHz')")
        cells = page.locator("#messages td").all_text_contents()
        assert cells == ["0", "7", "0", "3.0", "+0.125", "-2.50", MARKUP.encode().hex(), MARKUP]
        assert page.text_content("#heading") == MARKUP
        assert page.locator("img, b").count() == 0 and page.title() == "urasdr"
        # All but the latency, which these slots do not have.
        assert [old != new for old, new in zip(before, pictures(), strict=True)].count(True) == 6
        assert faults == [] and all(url.startswith(f"http://127.0.0.1:{port}/") for url in requests)


def test_only_its_own_names_and_pages_are_answered(station):
    _, port = station
    own = ["127.0.0.1", f"127.0.0.1:{port}", "LOCALHOST:1234", "[::1]:80"]
    others = [
        "",
        "rebound.invalid",
        "localhost.invalid",
        "127.0.0.1.invalid",
        "x@127.0.0.1",
        socket.gethostname(),
    ]
    for host in {*own, *others} - {"localhost"}:
        assert {get(port, path, host)[0] for path in ("/", "/state")} == {200 if host in own else 403}, host
    assert {get(port, path)[0] for path in ("/../server.py", "/page/page.js", "/state?after=x")} == {404}


def test_a_stalled_browser_holds_up_nothing_and_the_history_is_bounded(station):
    give, port = station
    with socket.create_connection(("127.0.0.1", port)) as stalled:
        stalled.sendall(b"GET /state HTTP/1.1\r\n")
        for frame in range(1000):
            give(slot(frame, "a", "b", "c"))
        state = lambda: json.loads(get(port, "/state")[1])  # noqa: E731
        wait_for(lambda: any(message["frame"] == 999 for message in state()["messages"]))
    assert [len(state()[name]) for name in ("slots", "users", "messages")] == [120, 300, 10]


@pytest.mark.parametrize("length", [100, 5000])
def test_the_spectrum_and_levels_are_right_however_the_samples_are_cut(length):
    monitor = monitors.SpectrumMonitor()
    for start in range(0, 5000, length):
        monitor.work(tone(length, start))
    spectrum = monitor.spectra[0]
    assert spectrum.levels_db == pytest.approx([0, -20, -200], abs=0.01)
    assert spectrum.bins_db.argmax() == 384
    assert np.mean(10 ** (spectrum.bins_db / 10)) == pytest.approx(1.01 / 3, rel=1e-3)


def test_samples_that_are_not_numbers_do_not_reach_the_page():
    (packet := tone(600)).samples[5] = [np.nan, np.inf, 1e30]
    (monitor := monitors.SpectrumMonitor()).work(packet)
    assert np.isfinite(np.r_[monitor.spectra[0].bins_db, monitor.spectra[0].levels_db]).all()

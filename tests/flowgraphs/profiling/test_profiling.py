import itertools
import json
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from blocks.runtime import RunOptions, Throttle
from blocks.runtime.report import Arrival
from flowgraphs.profiling import Trial, highest_rate, profile_graph
from flowgraphs.profiling.page import html_page
from flowgraphs.profiling.perfetto import trace_events
from tests.blocks.runtime.toys import WAVEFORM, Ramp, toy_graph

HOSTILE = "<script>alert(1)</script> $x^{$ & [bold]"


class Heavy(Ramp):
    def packets(self, frames=None):
        for packet in super().packets(frames):
            sum(range(100_000))
            yield packet


@pytest.fixture(scope="module")
def profile():
    def build(rate):
        pacing = [Throttle(rate, WAVEFORM.slot_length)] if rate else []
        return toy_graph(*pacing, source=type(HOSTILE, (Heavy,), {})())[0]

    options = RunOptions(layout="threads", max_delay=60)
    return profile_graph(
        build,
        WAVEFORM.frame_length,
        title=HOSTILE,
        options=options,
        seconds=60,
        frames=20,
        rate=4e4,
        search=False,
    )


def test_the_bottleneck_and_the_counts_are_found(profile):
    figures = json.loads(json.dumps(profile.to_dict()))
    assert (figures["version"], figures["bottleneck"], figures["paced_rate"]) == (1, HOSTILE, 4e4)
    assert figures["flat_out"]["rounds"] == {"1": 10, "2": 10, "3": 10, "4": 10}
    assert sum(block["share"] for block in figures["flat_out"]["blocks"]) == pytest.approx(1)
    assert profile.paced.seconds >= 20 * WAVEFORM.frame_length / 4e4


def test_the_trace_has_every_call_and_none_overlap_on_a_track(profile):
    events = trace_events(profile.paced)["traceEvents"]
    tracks = {event["args"]["name"]: event["tid"] for event in events if event["name"] == "thread_name"}
    steps = [event for event in events if event["ph"] == "X" and event["tid"] == tracks["Step"]]
    assert sorted(event["args"]["slot"] for event in steps) == [
        k for k in range(40) for _ in range(1 + k % 4)
    ]
    assert all(a["ts"] + a["dur"] <= b["ts"] + 0.02 for a, b in itertools.pairwise(steps))
    assert sum(event["ph"] == "C" for event in events) == 40


def test_the_page_stands_alone_in_a_browser_and_names_stay_text(profile, tmp_path):
    page = html_page(replace(profile, highest_rate=1e4, trials=[Trial(rate=1e4, fault="", p99_ms=3.0)]))
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:)', page)
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    (tmp_path / "page.html").write_text(page, encoding="utf-8")
    offline = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--no-proxy-server",
    ]
    command = [
        browser,
        "--headless",
        "--no-sandbox",
        f"--user-data-dir={tmp_path}/user",
        *offline,
        "--dump-dom",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True
    ).stdout
    assert shown.count("<img ") == 5 and shown.count('<g class="block') == 5
    assert '<tr class="bottleneck"><td>&lt;script&gt;alert(1)' in shown


def queueing(report, capacity):
    """A receiver too short-lived to drop anything, whose backlog grows when it is overloaded."""

    def run_at(rate):
        backlog = max(0.0, rate / capacity - 1)
        arrivals = [Arrival(k / 100, 0.005 + backlog * k / 100 + 0.3 * (k == 290), k, 0) for k in range(300)]
        return replace(report, seconds=3.0, arrivals=arrivals, reduced_slots=0, counters={})

    return run_at


@pytest.mark.parametrize("guess", [2e4, 9e4, 3e5])
def test_the_search_finds_the_capacity_from_either_side(profile, guess):
    rate, trials = highest_rate(queueing(profile.paced, 1e5), guess)
    assert 0.93e5 <= rate <= 1.015e5
    assert rate in [trial.rate for trial in trials if not trial.fault]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"dropped": {"overload": 2}}, "2 slots dropped"),
        ({"reduced_slots": 9}, "reduced effort"),
        ({"counters": {"source_lag_ms": 2100}}, "source fell behind"),
    ],
)
def test_no_rate_is_made_up_when_none_holds(profile, change, fault):
    rate, trials = highest_rate(lambda _: replace(queueing(profile.paced, 1)(1), **change), 1e5)
    assert rate is None and all(fault in trial.fault for trial in trials)
    assert min(trial.rate for trial in trials) > 1e3  # a slower trial would hardly see a slot

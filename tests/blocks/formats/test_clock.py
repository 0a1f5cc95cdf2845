from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks.formats import SampleClock
from blocks.formats.clock import SECOND, iso_time, nanoseconds, parse_time

NOON = 1767268800 * SECOND
MS = SECOND // 1000


@given(st.datetimes(datetime(1900, 1, 1)))
def test_a_time_is_written_and_read_back(moment):
    text = iso_time(nanoseconds(moment))
    assert text == moment.isoformat(timespec="microseconds") + "Z"
    assert parse_time(text) == (nanoseconds(moment), 6)


@given(st.text("0123456789-:.,+TZ ", max_size=32))
def test_any_text_is_a_time_or_is_not(text):
    assert (parsed := parse_time(text)) is None or 0 <= parsed[1] <= 9


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-01-01T12:00:00Z", (NOON, 0)),
        ("2026-01-01 12:00:00,5", (NOON + 500 * MS, 1)),
        ("2026-01-01T14:00:00.0000000019999+02:00", (NOON + 1, 9)),
    ],
)
def test_times_are_read_as_writers_spell_them(text, expected):
    assert parse_time(text) == expected


def test_a_radio_s_clock_serves_only_if_it_holds_utc():
    for stamp, expected in [(NOON, NOON + 50 * MS), (3 * SECOND, NOON + 950 * MS)]:
        clock = SampleClock(1000)
        clock.stamp(0, stamp)
        clock.arrived(0, 100, now_ns=NOON + SECOND)
        assert clock.time_ns(50) == expected


@pytest.mark.parametrize("crystal", [1 - 1e-4, 1, 1 + 1e-4])
def test_the_host_s_time_has_no_jitter_and_follows_a_crystal_s_drift(crystal):
    clock = SampleClock(1000)
    for run in range(6000):
        delay = (30 if run % 7 else 0) * MS
        clock.arrived(100 * run, 100, now_ns=NOON + round((run + 1) * 100 * MS * crystal) + delay)
    errors = [clock.time_ns(sample) - NOON - sample * MS * crystal for sample in range(0, 600_000, 777)]
    assert max(map(abs, errors)) < 2.5 * MS


def test_with_no_rate_a_live_sample_has_the_time_of_its_arrival():
    clock = SampleClock()
    assert clock.iso(0) is None
    clock.arrived(0, 100, now_ns=NOON)
    clock.arrived(100, 100, now_ns=NOON + MS)
    assert [clock.time_ns(sample) for sample in (99, 100)] == [NOON, NOON + MS]


def test_a_backlog_s_times_neither_go_back_nor_run_ahead():
    clock = SampleClock(1000)
    for run, start in enumerate(range(0, 5000, 100)):
        clock.arrived(start, 100, now_ns=NOON + run * MS)
    times = [clock.time_ns(sample) for sample in range(5000)]
    assert times == sorted(times) and times[-1] <= NOON + 49 * MS

import shutil
import tracemalloc
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from blocks.frontend.spool import Spool


def ramp(start, stop):
    return (1 + np.arange(start, stop)[:, None] * [1, 1j]).astype(np.complex64)


@given(st.lists(st.tuples(st.sampled_from([0, 0, 3]), st.integers(1, 9), st.integers(0, 40)), max_size=20))
def test_it_reads_like_an_array_with_zeros_for_gaps_and_for_what_is_forgotten(steps):
    spool, plain, end = Spool(memory_limit=200), np.zeros((300, 2), np.complex64), 0
    for gap, count, kept in steps:
        start, end = end + gap, end + gap + count
        spool.append(start, ramp(start, end))
        plain[start:end] = ramp(start, end)
        spool.forget(max(end - kept, 0))
        plain[: max(end - kept, 0)] = 0
        assert np.array_equal(spool.read(0, 300), plain)
        assert spool.count(0, 300) == np.count_nonzero(plain[:, 0])
    spool.clear()


def test_a_long_wait_takes_no_more_memory():
    spool = Spool(memory_limit=1 << 18)
    tracemalloc.start()
    for start in range(0, 1_000_000, 1000):
        spool.append(start, ramp(start, start + 1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
    assert np.array_equal(spool.read(0, 1_000_000), ramp(0, 1_000_000))
    spool.clear()


def test_on_a_full_disk_the_oldest_samples_go(monkeypatch, caplog):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=500))
    spool = Spool(memory_limit=200)
    for start in range(0, 200, 10):
        spool.append(start, ramp(start, start + 10))
    assert 100 < spool.begin < 200 and "TMPDIR" in caplog.text
    assert np.array_equal(spool.read(spool.begin, 200), ramp(spool.begin, 200))
    spool.clear()

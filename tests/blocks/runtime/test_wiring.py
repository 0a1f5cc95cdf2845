import threading

import numpy as np
import pytest

from blocks.packets import DecodedSlot, Samples, Slot
from blocks.runtime import Block, Flowgraph, Output, RunOptions, Sink, Throttle
from blocks.runtime.telemetry.statistics import Histogram
from tests.blocks.runtime.toys import Collect, Finish, Framer, Ramp, Settings, Step, toy_graph
from txsim._support.errors import InputError


class Anything(Sink):
    accepts = (Slot, DecodedSlot)


class Twins(Block):
    first = Output(Slot)
    second = Output(Slot)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ((Ramp(), Collect()), "Ramp, which gives Samples, to Collect, which takes DecodedSlot"),
        ((Finish().residual, Collect()), "Finish, which gives Slot, to Collect"),
        ((Finish(), Anything()), r"connect \.messages or \.residual"),
        ((Collect(), Collect()), "Collect has no output"),
        ((Framer(), Ramp()), "which takes no input"),
        ((Twins(), Finish()), "two outputs of Twins"),
        ((Ramp, Framer()), "takes blocks"),
        ((Ramp(),), "at least two"),
    ],
)
def test_ports_are_checked_when_wired(chain, message):
    with pytest.raises(InputError, match=message):
        Flowgraph().connect(*chain)


def test_an_edge_cannot_be_wired_twice():
    graph, source, framer = Flowgraph(), Ramp(), Framer()
    graph.connect(source, framer)
    with pytest.raises(InputError, match="already connected"):
        graph.connect(source.samples, framer)


def test_every_block_needs_a_source():
    graph = Flowgraph()
    graph.connect(Finish(), Collect())
    with pytest.raises(InputError, match="no source"):
        graph.run()
    graph.connect(Ramp(), Framer())
    with pytest.raises(InputError, match="no source feeds Finish"):
        graph.run()


def test_a_second_loop_is_refused():
    graph, _ = toy_graph()
    finish = Finish()
    graph.connect(Ramp(), Framer(), finish, finish)
    with pytest.raises(InputError, match="only one feedback loop"):
        graph.run()


def test_a_block_that_cannot_be_copied_is_named():
    graph, step = Flowgraph(), Step(Settings())
    step.lock = threading.Lock()
    graph.connect(Ramp(), Framer(), step, step)
    with pytest.raises(InputError, match="Step cannot be copied"):
        graph.run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "fibres"}, "unknown layout"),
        ({"workers": 0}, "--workers must be"),
        ({"layout": "threads", "workers": 2}, "has no workers"),
        ({"max_delay": float("nan")}, "--max-delay"),
        ({"bind": "tcp://*:5600"}, "not on loopback"),
        ({"bind": "receiver.example:5600"}, "not on loopback"),
        ({"bind": "70000"}, "not an address"),
        ({"keys": "receiver.key"}, "--bind"),
        ({"metrics": "0.0.0.0:9100"}, "--insecure"),
    ],
)
def test_impossible_options_name_the_way_out(options, message):
    with pytest.raises(InputError, match=message):
        RunOptions(**options)


@pytest.mark.parametrize(("chunk", "offset", "ends"), [(10, 3, [3, 13, 23, 25]), (7.4, 0, [7, 15, 22, 25])])
def test_the_throttle_cuts_at_slot_ends_and_stamps_their_times(chunk, offset, ends):
    samples = np.arange(25, dtype=np.complex64)[:, None]
    parts = list(Throttle(1e4, chunk, offset).work(Samples(start=0, samples=samples)))
    assert [part.start + len(part.samples) for part in parts] == ends
    np.testing.assert_array_equal(np.concatenate([part.samples for part in parts]), samples)
    np.testing.assert_allclose(np.diff([part.due for part in parts]), np.diff(ends) / 1e4, atol=1e-7)


def test_percentiles_are_within_one_percent_and_never_low():
    values = np.random.default_rng(1).lognormal(-5, 2, 20_000)
    histogram = Histogram()
    for value in values:
        histogram.add(value)
    ratios = histogram.percentiles(50, 99, 100) / np.percentile(values, [50, 99, 100], method="inverted_cdf")
    assert ((ratios >= 1) & (ratios <= 1.0101)).all()

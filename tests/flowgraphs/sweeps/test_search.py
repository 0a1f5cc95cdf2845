"""The procedures, on made-up links whose true curves are known."""

import numpy as np
import pytest

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.points import Effort, Point
from flowgraphs.sweeps.search import find
from flowgraphs.sweeps.tally import ErrorTally, FrameCounts
from txsim.presets import PRESETS


def solve(goal, curve, *, effort=None, seed=0, **settings):
    """The finding and its frames, where `curve(experiment)` is each message's chance of loss."""
    defaults = {
        "waveform": PRESETS["long"].waveform,
        "receiver": "paper",
        "users": 100,
        "antennas": 50,
        "ebn0_db": 30,
    }
    procedure, spent = find(Point(goal, Experiment(**defaults | settings), 0.05, effort or Effort())), {}
    try:
        experiment, frames = next(procedure)
        while True:
            spent[experiment] = max(spent.get(experiment, 0), frames)
            missed = (np.random.default_rng(seed).random((frames, experiment.users)) < curve(experiment)).sum(
                axis=1
            )
            counts = [
                FrameCounts(experiment.users, count, experiment.users - count, 0, 0)
                for count in missed.tolist()
            ]
            experiment, frames = procedure.send(ErrorTally(counts, 3))
    except StopIteration as stop:
        return stop.value, sum(spent.values())


def waterfall(required_db):
    return lambda experiment: 0.05 * 10 ** (required_db - experiment.ebn0_db)


@pytest.mark.parametrize("required_db", [-30.1, -14.37, -11.5, -2.2, 27.6])
def test_the_required_ebn0_is_found_in_few_frames(required_db):
    finding, frames = solve("required-ebn0", waterfall(required_db))
    assert finding.status == "ok"
    assert finding.value == pytest.approx(required_db, abs=0.1)
    assert finding.tally.total.sent >= 3000
    assert frames <= 5 * 30


def test_its_interval_holds_the_truth():
    intervals = np.array(
        [solve("required-ebn0", waterfall(-11.4), seed=seed)[0].interval for seed in range(150)]
    )
    assert np.mean((intervals[:, 0] <= -11.4) & (intervals[:, 1] >= -11.4)) >= 0.9
    assert np.median(np.diff(intervals)) < 0.2


def test_a_floor_above_the_target_gives_no_number():
    finding, frames = solve("required-ebn0", lambda experiment: 0.08 + waterfall(-5)(experiment))
    assert (finding.status, finding.value) == ("not reached", None)
    assert finding.tally.pupe == pytest.approx(0.08, abs=0.015)
    assert frames <= 5 * 30


def test_the_search_stops_at_its_ceiling():
    assert solve("required-ebn0", waterfall(-5), ebn0_db=-6)[0].status == "not reached"
    assert solve("required-ebn0", waterfall(-5), ebn0_db=-60)[0].status == "not reached"


def test_a_target_met_everywhere_is_a_bound():
    finding, _ = solve("required-ebn0", lambda experiment: 0)
    assert (finding.status, finding.value, finding.interval) == ("bound", -50, None)


def test_a_target_met_wherever_there_is_an_allocation_is_a_bound():
    finding, _ = solve("required-ebn0", lambda experiment: 0, groups=3)
    assert finding.status == "bound"
    assert "no power allocation" in finding.note


@pytest.mark.parametrize("goal", ["pupe", "required-ebn0"])
def test_a_load_with_no_allocation_runs_no_frame(goal):
    finding, frames = solve(goal, lambda experiment: 0, users=9000, groups=4)
    assert (finding.status, finding.value, finding.tally, frames) == ("no allocation", None, None, 0)


@pytest.mark.parametrize("most", [12, 730])
def test_the_most_users(most):
    finding, _ = solve("most-users", lambda experiment: 0.05 * (experiment.users / most) ** 8)
    assert finding.value == pytest.approx(most, rel=0.04)


def test_not_even_one_user():
    assert solve("most-users", lambda experiment: 0.5, effort=Effort(messages=200))[0].status == "not reached"


@pytest.mark.parametrize(
    ("pupe", "effort", "least", "most"),
    [
        (0.3, Effort(), 30, 30),
        (0.01, Effort(), 68, 160),
        (0, Effort(), 300, 300),
        (0, Effort(frames=7), 7, 7),
    ],
)
def test_a_pupe_point_stops_once_it_is_precise(pupe, effort, least, most):
    assert least <= solve("pupe", lambda experiment: pupe, effort=effort)[1] <= most

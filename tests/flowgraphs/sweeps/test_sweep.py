"""Whole sweeps of a small real link: where they run, and how they resume."""

from dataclasses import replace

import pytest

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.journal import Journal
from flowgraphs.sweeps.points import Effort, Point
from flowgraphs.sweeps.pools import open_pool
from flowgraphs.sweeps.runner import run_sweep
from tests.flowgraphs.sweeps.threads import thread_pool
from txsim._support.errors import InputError
from txsim.waveform import Waveform

WAVEFORM = Waveform(pilot_length=32, data_length=128, pilot_power_ratio=1, slots=2)
EXPERIMENT = Experiment(waveform=WAVEFORM, receiver="paper", users=8, antennas=16, ebn0_db=10, list_size=8)
EFFORT = Effort(messages=80, step_db=1)
POINTS = [
    Point("required-ebn0", EXPERIMENT, 0.1, EFFORT),
    Point("required-ebn0", replace(EXPERIMENT, users=12, groups=2), 0.1, EFFORT),
    Point("required-ebn0", replace(EXPERIMENT, ebn0_db=-15), 0.1, EFFORT),
    Point("required-ebn0", replace(EXPERIMENT, users=2000, groups=2), 0.1, EFFORT),
]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The file, its rows, and the frames that were run."""
    path, submitted = tmp_path_factory.mktemp("sweep") / "out.csv", []
    rows = run_sweep(POINTS, path, thread_pool(submitted))
    return path.read_text(), rows, submitted


def test_only_points_with_an_answer_get_a_number(undisturbed):
    _, rows, submitted = undisturbed
    assert [row["status"] for row in rows] == ["ok", "ok", "not reached", "no allocation"]
    assert [bool(row["required_ebn0_db"]) for row in rows] == [True, True, False, False]
    assert -8 < float(rows[0]["required_ebn0_db"]) < -3
    assert len(set(submitted)) == len(submitted)


def test_local_processes_give_the_same_file(undisturbed, tmp_path):
    run_sweep(POINTS, tmp_path / "out.csv", open_pool(workers=2))
    assert (tmp_path / "out.csv").read_text() == undisturbed[0]


def test_a_dask_cluster_gives_the_same_file(undisturbed, tmp_path, dask_scheduler):
    with open_pool(scheduler=dask_scheduler) as pool:
        assert pool.size() >= 2
    run_sweep(POINTS, tmp_path / "out.csv", open_pool(scheduler=dask_scheduler))
    assert (tmp_path / "out.csv").read_text() == undisturbed[0]


def test_an_interrupted_sweep_runs_no_frame_twice(undisturbed, tmp_path):
    path, submitted = tmp_path / "out.csv", []

    def interrupt(finished, experiment):
        if experiment.groups:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_sweep(POINTS, path, thread_pool(submitted), interrupt)
    assert path.read_text().splitlines() == undisturbed[0].splitlines()[:2]
    with (tmp_path / "out.csv.journal").open("a") as journal:
        journal.write('{"trial":"cut off in mid-wri')
    run_sweep(POINTS, path, thread_pool(submitted))
    assert (path.read_text(), submitted) == (undisturbed[0], undisturbed[2])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_finished_sweep_needs_no_workers(undisturbed, tmp_path, encoding, newline):
    (tmp_path / "out.csv").write_text(undisturbed[0] + "\n", encoding, newline=newline)
    assert run_sweep(POINTS, tmp_path / "out.csv", pool=None) == undisturbed[1]


def test_a_sweep_can_be_extended(undisturbed, tmp_path):
    (tmp_path / "out.csv").write_text(undisturbed[0])
    submitted, extra = [], Point("required-ebn0", replace(EXPERIMENT, users=9), 0.1, EFFORT)
    assert run_sweep([extra, *POINTS], tmp_path / "out.csv", thread_pool(submitted))[1:] == undisturbed[1]
    assert {experiment.users for experiment, _ in submitted} == {9}


@pytest.mark.parametrize(
    "change",
    [
        {"experiment": replace(EXPERIMENT, seed=1)},
        {"target_pupe": 0.2},
        {"effort": Effort()},
        {"goal": "pupe"},
    ],
)
def test_other_settings_are_neither_mixed_in_nor_written_over(undisturbed, tmp_path, change):
    (tmp_path / "out.csv").write_text(undisturbed[0])
    with pytest.raises(InputError, match="settings differ"):
        run_sweep([replace(POINTS[0], **change), *POINTS[1:]], tmp_path / "out.csv", thread_pool())
    assert (tmp_path / "out.csv").read_text() == undisturbed[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("out.csv", "a,b\n1,2\n", "not the results"),
        ("out.csv", "my notes", "not the results"),
        ("out.csv", "version,other\n2,x\n", "version 2"),
        ("out.csv.journal", "my notes", "not a sweep's journal"),
        ("out.csv.journal", '{"format":"urasdr sweep journal","version":2}\n', "version 2"),
    ],
)
def test_files_that_are_not_ours_are_left_alone(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        run_sweep(POINTS, tmp_path / "out.csv", thread_pool())
    assert (tmp_path / name).read_text() == content


def test_two_sweeps_cannot_share_a_file(tmp_path):
    with Journal(tmp_path / "out.csv.journal"), pytest.raises(InputError, match="another sweep"):
        run_sweep(POINTS, tmp_path / "out.csv", thread_pool())

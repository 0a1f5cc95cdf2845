"""`urasdr sweep`, `theory` and `figures`, as users type them."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from flowgraphs.sweeps import pools
from flowgraphs.sweeps.figures.draw import FIGURES

ROOT = Path(__file__).parents[3]
SMALL = ["--preset", "short", "--vary", "slots=2", "--antennas", "16", "--list-size", "8", "--workers", "1"]


def read_rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_pupe_curves_of_both_receivers(urasdr, tmp_path):
    options = [
        "--users",
        "8",
        "--ebn0",
        "-12,0",
        "--receiver",
        "paper,joint",
        "--frames",
        "5",
        "--out",
        "a.csv",
    ]
    result = urasdr("sweep", *SMALL, *options)
    assert result.status == 0, result.err
    rows = read_rows(tmp_path / "a.csv")
    assert [(row["receiver"], round(float(row["missed_rate"]))) for row in rows] == [
        ("paper", 1),
        ("paper", 0),
        ("joint", 1),
        ("joint", 0),
    ]
    assert float(rows[0]["theory_pupe"]) > 0.9
    assert len(result.out.splitlines()) == 5
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_keeps_the_finished_points(tmp_path):
    options = [
        "--receiver",
        "paper",
        "--users",
        "8",
        "--ebn0",
        "-20,20",
        "--messages",
        "8",
        "--frames",
        "1000000",
    ]
    command = [sys.executable, "-m", "flowgraphs.cli", "sweep", *SMALL, *options, "--vary", "pilot_stages=3"]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        assert any("1 of 2 points" in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT)
        rest = process.stderr.read()  # ends only once the workers have gone too
    assert process.returncode == 130
    assert "resume" in rest
    assert "Traceback" not in rest
    assert [row["ebn0_db"] for row in read_rows(*tmp_path.glob("sweep-*.csv"))] == ["-20"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("sweep --users many", "whole numbers"),
        ("sweep --users 0", "1 or more users"),
        ("sweep --users -5 --ebn0 0", "number of users"),
        ("sweep --ebn0 500", "Eb/N0"),
        ("sweep --target 1", "target"),
        ("sweep --step 0", "--step"),
        ("sweep --receiver best", "paper"),
        ("sweep --groups 0", "groups"),
        ("sweep --vary pilot_length=48", "power of two"),
        ("sweep --frame-length 100", "one slot takes 1024"),
        ("sweep --most-users", "--ebn0"),
        ("sweep --workers 0", "--workers"),
        ("sweep --out a.png", "overwrite"),
        ("sweep --out missing/a.csv", "no folder"),
        ("theory --antennas 0", "antennas"),
        ("theory --ebn0 nan", "Eb/N0"),
        ("theory --preset long-wopbe --target 0", "target"),
        ("figures --only wide", "complexity"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(urasdr, tmp_path, options, cause):
    result = urasdr(*options.split())
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert cause in result.err
    assert not list(tmp_path.iterdir())


def test_a_picture_of_the_same_name_is_not_written_over(urasdr, tmp_path):
    (tmp_path / "a.png").write_text("mine")
    assert urasdr("sweep", "--out", "a.csv").status == 2
    assert (tmp_path / "a.png").read_text() == "mine"


def test_a_cluster_with_no_workers_is_reported(urasdr, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_WORKER_WAIT_SECONDS", 0.2)
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
    ) as cluster:
        result = urasdr("sweep", "--scheduler", cluster.scheduler_address)
    assert result.status == 1
    assert "workers with urasdr" in result.err


def test_theory_prints_one_object(urasdr):
    prediction = json.loads(urasdr("theory", "--preset", "long", "--users", "100", "--json").out)
    assert prediction["required_ebn0_db"] == pytest.approx(-11.36, abs=0.02)
    assert prediction["pupe"] == pytest.approx(0.05, abs=1e-4)
    assert prediction["notes"] == []


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--preset long-wopbe", "not covered", "WOPBE"),
        ("--groups 3", "not covered", "MSUG"),
        ("--users 800", "not reached", "levels off"),
    ],
)
def test_theory_gives_no_number_where_it_has_none(urasdr, options, status, cause):
    prediction = json.loads(urasdr("theory", *options.split(), "--json").out)
    assert (prediction["status"], prediction["required_ebn0_db"]) == (status, None)
    assert prediction["multiplications"] > 0
    table = urasdr("theory", *options.split())
    assert status in table.out
    assert cause in table.err


def test_the_committed_data_redraw_every_figure(urasdr, tmp_path, monkeypatch):
    for path in (ROOT / "docs" / "figures").glob("*.csv"):
        shutil.copy(path, tmp_path)
    monkeypatch.setattr(pools, "open_pool", lambda *_: None)  # a missing point fails at once
    shown = {name for name in FIGURES if (ROOT / "docs" / "figures" / f"{name}.png").exists()}
    result = urasdr("figures", "--out", ".", "--only", ",".join(shown))
    assert result.status == 0, result.err
    assert {path.stem for path in tmp_path.glob("*.png")} == shown >= {"short", "long", "receivers"}

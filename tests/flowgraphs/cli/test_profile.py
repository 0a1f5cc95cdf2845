import json
from pathlib import Path

import pytest

SMALL = ("--users", 10, "--antennas", 8, "--ebn0", 0)
QUICK = ("--frames", 3, "--layout", "threads", "--no-search", "--max-delay", 60)


def test_a_simulation_gives_a_table_and_files(urasdr):
    result = urasdr("profile", *SMALL, *QUICK, "--report", "p.json", "--trace", "t.json")
    assert result.status == 0
    assert all(word in result.out for word in ("PolarDecoder", "Bottleneck", "p99", "Decodes for a slot"))
    assert json.loads(Path("p.json").read_text())["paced"]["frames"] == 3
    assert "Canceller" in {event["name"] for event in json.loads(Path("t.json").read_text())["traceEvents"]}


def test_a_capture_is_looped_and_never_overwritten(urasdr):
    urasdr("simulate", "[bold]x.sigmf-meta", *SMALL, "--frames", 1)
    result = urasdr("profile", "[bold]x.sigmf-meta", *QUICK, "--report", "-")
    assert json.loads(result.out)["flat_out"]["frames"] == 3 and "[bold]x.sigmf-meta" in result.err
    assert "overwrite" in urasdr("profile", "[bold]x.sigmf-meta", "--html", "[bold]x.sigmf-data").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seconds", 0], "--seconds must be"),
        (["--format", "ci16"], "describe a capture"),
        (["x.sigmf-meta", "--doppler", 1e-4], "options of a simulation"),
        (["--html", "missing/p.html"], "no folder"),
    ],
)
def test_bad_input_is_refused_before_any_run(urasdr, arguments, message):
    result = urasdr("profile", *arguments)
    assert result.status == 2 and message in result.err and "Running" not in result.err


def test_the_users_ranges_reach_the_receiver(urasdr):
    ranges = ("--user-carrier-offset", 0.002, "--user-timing-offset", 4)
    urasdr("simulate", "x.sigmf-meta", *SMALL, "--frames", 3, *ranges)

    def decoded(*arguments):
        return json.loads(urasdr("profile", *arguments, *QUICK, "--report", "-").out)["flat_out"]["decoded"]

    assert decoded(*SMALL, *ranges) >= 27 and decoded("x.sigmf-meta", *ranges) >= 27
    assert decoded("x.sigmf-meta", "--user-carrier-offset", 0, "--user-timing-offset", 0) < 15

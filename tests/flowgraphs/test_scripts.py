import json
import re
from functools import partialmethod

import pytest

from blocks import Flowgraph, RunOptions
from flowgraphs import capture_replay, custom_block, simulated_link


@pytest.fixture
def threads(monkeypatch):
    """Spares a script the start of its worker processes."""
    monkeypatch.setattr(Flowgraph, "run", partialmethod(Flowgraph.run, options=RunOptions(layout="threads")))


def test_the_simulated_link_prints_its_messages_and_its_score(capsys):
    simulated_link.main(frames=2)
    out, err = capsys.readouterr()
    assert len(out.splitlines()) >= 195
    assert "of 200 missed" in err


def test_the_replay_finds_the_timing(urasdr, capfd, tmp_path, threads):
    urasdr("simulate", "a", "--users", 12, "--antennas", 8, "--ebn0", 4, "--frames", 3, "--start", 321)
    capture_replay.main("a.sigmf-meta")
    decoded, truth = capfd.readouterr().out, (tmp_path / "a.truth.jsonl").read_text()
    payloads = [[json.loads(line)["payload"] for line in text.splitlines()] for text in (decoded, truth)]
    assert payloads[0] == payloads[1]


def test_the_custom_block_shows_what_one_bit_costs(capsys, threads):
    custom_block.main(frames=2)
    ideal, one_bit = map(float, re.findall(r"PUPE ([\d.]+)", capsys.readouterr().out))
    assert ideal < one_bit < 0.5

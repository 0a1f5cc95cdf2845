"""`urasdr theory`."""

import json
from typing import Annotated, Any

from typer import Option

from flowgraphs.cli import terminal
from flowgraphs.cli.options import Antennas, Ebn0, Groups, WaveformOptions
from flowgraphs.cli.studies.common import Target, listed, print_table
from flowgraphs.sweeps.values import parse_values
from flowgraphs.tables import TextTable

VERSION = 1

_LABELS = {
    "users": "users",
    "antennas": "antennas",
    "target_pupe": "target PUPE",
    "required_ebn0_db": "required Eb/N0 (dB)",
    "pupe_floor": "PUPE with no noise",
    "ebn0_db": "at Eb/N0 (dB)",
    "pupe": "  PUPE",
    "detection_probability": "  pilot detected",
    "collision_probability": "  pilot shared, first round",
    "sinr_db": "  SINR, first round (dB)",
    "decoding_error": "  decoder fails, first round",
    "multiplications": "multiplications an iteration",
    "fasura_multiplications": "the same for FASURA",
}


def theory(
    *,
    users: Annotated[
        list[str] | None, listed("--users", "Such as 100,300 or 100:700:100; by default 100.")
    ] = None,
    antennas: Antennas = None,
    groups: Groups = None,
    ebn0: Ebn0 = None,
    target: Target = None,
    as_json: Annotated[
        bool, Option("--json", help="Print one JSON object for each number of users.")
    ] = False,
    signal: WaveformOptions,
) -> None:
    """Predict the paper's receiver from the paper's analysis, at the required Eb/N0 or at --ebn0."""
    from flowgraphs.sweeps.prediction import full_prediction

    preset = signal.resolve()
    antennas = preset.antennas if antennas is None else antennas
    target = preset.target_pupe if target is None else target
    predictions = [
        full_prediction(preset.waveform, count, antennas, target, groups=groups, ebn0_db=ebn0)
        for count in parse_values("--users", users or ["100"], int)
    ]
    if as_json:
        for prediction in predictions:
            print(json.dumps({"version": VERSION} | prediction, allow_nan=False))
    else:
        lines = [[label, *(_cell(each, name) for each in predictions)] for name, label in _LABELS.items()]
        headings, *lines = (line for line in lines if any(line[1:]))
        print_table(TextTable(headings, lines))
    for note in dict.fromkeys(note for prediction in predictions for note in prediction["notes"]):
        terminal.warn(note)


def _cell(prediction: dict[str, Any], name: str) -> str:
    if (value := prediction[name]) is None:
        return prediction["status"] if name == "required_ebn0_db" else ""
    return (
        f"{value:.2f}" if name.endswith("_db") else str(value) if isinstance(value, int) else f"{value:.3g}"
    )

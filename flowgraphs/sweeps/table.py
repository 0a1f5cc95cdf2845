"""The results of a sweep as a table."""

from collections.abc import Sequence
from pathlib import Path

from flowgraphs.sweeps.results import ANSWER_COLUMNS, THEORY_COLUMNS, Row, read_rows, varied_columns
from flowgraphs.tables import TextTable
from txsim._support.errors import InputError


def read_sweep(path: Path | str) -> TextTable:
    """The answers in a sweep's CSV file, as `urasdr sweep` prints them."""
    if not (rows := read_rows(Path(path))):
        raise InputError(f"{path} is empty: give the CSV file that a sweep wrote")
    return table_of(rows, varied_columns(rows))


def table_of(rows: Sequence[Row], varied: Sequence[str]) -> TextTable:
    """The `varied` settings of each point, and then its answer."""
    goal = rows[0]["goal"]
    answer, low, high = ANSWER_COLUMNS[goal]
    counts = ("missed_rate", "false_rate", "sent")
    lines = [
        [
            *(row.get(name, "") for name in varied),
            row[answer] or row["status"],
            f"{row[low]} to {row[high]}" if row[low] else "",
            *(row[name] for name in counts),
            row.get(THEORY_COLUMNS.get(goal, ""), ""),
            row["note"],
        ]
        for row in rows
    ]
    return TextTable([*varied, answer, "95% interval", *counts, "paper's analysis", "note"], lines)

"""The CSV file of a sweep: one row for each finished point, with every setting that it was run under."""

import csv
import io
import math
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

from flowgraphs.sweeps.points import Finding, Point
from flowgraphs.sweeps.prediction import predict
from txsim._support.errors import InputError
from txsim._support.text import read_text

VERSION = 1
_MOST_BYTES = 32 << 20

Row: TypeAlias = dict[str, str]

ANSWER_COLUMNS = {
    "required-ebn0": ("required_ebn0_db", "required_ebn0_low_db", "required_ebn0_high_db"),
    "most-users": ("most_users", "most_users_low", "most_users_high"),
    "pupe": ("pupe", "pupe_low", "pupe_high"),
}
THEORY_COLUMNS = {"required-ebn0": "theory_ebn0_db", "pupe": "theory_pupe"}
_RATE_COLUMNS = (*ANSWER_COLUMNS["pupe"], "missed_rate", "false_rate", "decodes_per_frame")
_COUNT_COLUMNS = ("frames", "sent", "missed", "decoded", "false")


def row_of(point: Point, finding: Finding) -> Row:
    """The answer first, then the counts behind it, then the settings."""
    settings = finding.experiment.settings()
    leading = {name: settings.pop(name) for name in ("receiver", "users", "ebn0_db")}
    values = {"version": VERSION, "goal": point.goal, "status": finding.status, **leading}
    if point.goal != "pupe":
        values |= _search_columns(point, finding)
    values |= _tally_columns(finding)
    if point.goal in THEORY_COLUMNS:
        values[THEORY_COLUMNS[point.goal]] = _rounded(predict(point))
    values |= {"note": finding.note, "target_pupe": point.target_pupe, **settings, "key": point.key}
    values["release"] = version("urasdr")
    return {name: _cell(value) for name, value in values.items()}


def number(row: Row, column: str) -> float:
    """A cell's value, or NaN if it is empty."""
    return float(row[column] or math.nan)


def predates_offset_search(row: Row) -> bool:
    """Whether release 1.0.0, which wrote no `release`, measured this point with users' own offsets."""
    offsets = (row.get(name, "0") for name in ("user_carrier_offset", "user_timing_offset"))
    return not row.get("release") and any(offset != "0" for offset in offsets)


def varied_columns(rows: Sequence[Row]) -> list[str]:
    """The settings that differ between the rows."""
    goal = rows[0]["goal"]
    found = {"required-ebn0": "ebn0_db", "most-users": "users"}.get(goal)
    outcomes = {found, "status", "note", "key", "release", *ANSWER_COLUMNS[goal], *THEORY_COLUMNS.values()}
    settings = (name for name in rows[0] if name not in {*outcomes, *_RATE_COLUMNS, *_COUNT_COLUMNS})
    return [name for name in settings if len({row[name] for row in rows}) > 1]


class Results:
    """The finished points of one sweep. It takes over a file only if the sweep includes every point in it."""

    def __init__(self, path: Path, points: Sequence[Point]) -> None:
        self._path, self._order = path, [point.key for point in points]
        self._rows = {row["key"]: row for row in read_rows(path)} if path.exists() else {}
        if foreign := len(self._rows.keys() - self._order):
            raise InputError(
                f"{path} holds {foreign} points that this sweep does not have: their settings differ, or the "
                "code of your own class does. Repeat the earlier options to resume or extend it, "
                "or choose another --out"
            )
        for point in filter(self.__contains__, points):  # an older release lacked some settings
            for name, value in point.experiment.settings().items():
                self._rows[point.key].setdefault(name, _cell(value))

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, point: Point) -> bool:
        return point.key in self._rows

    def rows(self) -> list[Row]:
        """In the order of the points, however they were finished."""
        return [self._rows[key] for key in self._order if key in self._rows]

    def add(self, point: Point, finding: Finding) -> None:
        """Replace the file in one step, so that it is whole at every moment."""
        self._rows[point.key] = row_of(point, finding)
        rows = [self._rows[key] for key in dict.fromkeys(self._order) if key in self._rows]
        draft = self._path.with_name(f".{self._path.name}.part")
        with draft.open("w", encoding="utf-8", newline="") as file:
            columns = dict.fromkeys(name for row in rows for name in row)
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        draft.replace(self._path)


def _search_columns(point: Point, finding: Finding) -> dict[str, object]:
    rounded = math.floor if point.goal == "most-users" else lambda value: round(value, 2)
    answer = finding.value, *(finding.interval or (None, None))
    names = ANSWER_COLUMNS[point.goal]
    return {
        name: None if value is None else rounded(value) for name, value in zip(names, answer, strict=True)
    }


def _tally_columns(finding: Finding) -> dict[str, object]:
    if (tally := finding.tally) is None:
        return dict.fromkeys(_RATE_COLUMNS + _COUNT_COLUMNS)
    rates = (
        tally.pupe,
        *tally.interval(),
        tally.missed_rate,
        tally.false_rate,
        tally.total.decodes / tally.frames,
    )
    counts = {"frames": tally.frames} | tally.total._asdict()
    return {name: _rounded(rate) for name, rate in zip(_RATE_COLUMNS, rates, strict=True)} | {
        name: counts[name] for name in _COUNT_COLUMNS
    }


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.4g}")


def _cell(value: object) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_cell, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would run a file's name that looks like a formula.
        return f"'{value}" if value.startswith(("=", "+", "-", "@")) else value
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def read_rows(path: Path) -> list[Row]:
    text = read_text(path, _MOST_BYTES)
    foreign = InputError(f"{path} is not the results of a sweep, or was edited: choose another --out")
    try:
        rows = [row for row in csv.DictReader(io.StringIO(text), strict=True) if any(row.values())]
        if not rows and text.strip():
            raise foreign
        for row in rows:
            if int(row["version"]) != VERSION:
                raise InputError(f"{path} has version {row['version']}, not {VERSION}: upgrade urasdr")
            if None in row or None in row.values() or not row["key"]:
                raise foreign
            for column in ("users", "ebn0_db", *ANSWER_COLUMNS[row["goal"]], *_RATE_COLUMNS):
                number(row, column)
    except InputError:
        raise
    except (csv.Error, KeyError, TypeError, ValueError):
        raise foreign from None
    return rows

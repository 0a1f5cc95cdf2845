"""The plot of one sweep."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes

from flowgraphs.sweeps import drawing
from flowgraphs.sweeps.results import THEORY_COLUMNS, Row, number

_MOST_CURVES = 42  # colours times markers


def plot_sweep(rows: Sequence[Row], varied: Sequence[str], path: Path) -> None:
    """The first of the `varied` columns runs along the axis, and the others name the curves."""
    goal, (across, *others) = rows[0]["goal"], varied
    curves = defaultdict(list)
    for row in rows:
        curves[", ".join(f"{name} {row[name]}" for name in others) or f"{row['receiver']} receiver"].append(
            row
        )
    title = "Missed and false messages" if goal == "pupe" else f"At PUPE {rows[0]['target_pupe']}"
    if len(curves) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} of {len(curves)} curves)"
    figure, (axes,) = drawing.new_figure(f"{title}, with 95% intervals")
    axes.set(xlabel=drawing.LABELS.get(across, across), ylabel=drawing.LABELS[goal])
    axes.set_yscale("log" if goal == "pupe" else "linear")
    styles = zip(cycle(drawing.COLOURS), cycle(drawing.MARKERS))
    for (label, curve), (colour, marker) in zip(list(curves.items())[:_MOST_CURVES], styles, strict=False):
        xs, curve = _along(curve, across)
        drawing.draw_answers(axes, xs, curve, label=label, color=colour, marker=marker)
        _draw_companions(
            axes, xs, curve, colour, theory="receiver" not in others or curve[0]["receiver"] == "paper"
        )
    if goal == "pupe":
        axes.axhline(number(rows[0], "target_pupe"), color="grey", linewidth=0.8, label="target")
        most_sent = max(int(row["sent"] or 0) for row in rows)
        axes.set_ylim(0.3 / max(most_sent, 100), 1.5)
    drawing.save(figure, path)


def _along(rows: list[Row], column: str) -> tuple[Sequence[float | str], list[Row]]:
    try:
        rows = sorted(rows, key=lambda row: float(row[column]))
    except ValueError:
        return [row[column] for row in rows], rows
    return [float(row[column]) for row in rows], rows


def _draw_companions(
    axes: Axes, xs: Sequence[float | str], rows: list[Row], colour: str, theory: bool
) -> None:
    """The analysis, and the two parts of PUPE, in the colour of their curve."""
    goal = rows[0]["goal"]
    companions = (
        [(THEORY_COLUMNS[goal], "analysis of the paper's receiver", "--", "_")]
        if theory and goal in THEORY_COLUMNS
        else []
    )
    if goal == "pupe":
        companions += [("missed_rate", "missed", "-.", "1"), ("false_rate", "false", ":", "+")]
    for column, label, line, marker in companions:
        values = [number(row, column) for row in rows]
        values = [math.nan if goal == "pupe" and value == 0 else value for value in values]
        if not all(map(math.isnan, values)):
            axes.plot(xs, values, linestyle=line, marker=marker, color=colour, linewidth=0.9)
            axes.plot([], [], linestyle=line, marker=marker, color="grey", linewidth=0.9, label=label)

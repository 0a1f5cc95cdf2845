"""The plot of one sweep, and the look that all plots of results share."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from flowgraphs.sweeps.results import ANSWER_COLUMNS, THEORY_COLUMNS, Row, number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osDvPX"
_MOST_CURVES = len(COLOURS) * len(_MARKERS)
LABELS = {
    "users": "Active users",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "pupe": "PUPE",
    "required-ebn0": "Required $E_b/N_0$ (dB)",
    "most-users": "Most users",
}


def plot_sweep(rows: Sequence[Row], varied: Sequence[str], subject: str, path: Path) -> None:
    """The first of the `varied` columns runs along the axis, and the others name the curves."""
    goal, (across, *others) = rows[0]["goal"], varied
    curves = defaultdict(list)
    for row in rows:
        label = ", ".join(f"{name} {row[name]}" for name in others if row.get(name))
        curves[_literal(label or f"{row['receiver']} receiver")].append(row)
    title = "Missed and false messages" if goal == "pupe" else f"At PUPE {rows[0]['target_pupe']}"
    if len(curves) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} of {len(curves)} curves)"
    figure, (axes,) = new_figure(f"{_literal(subject)}\n{title}, with 95% intervals")
    axes.set(xlabel=LABELS.get(across, across), ylabel=LABELS[goal])
    axes.set_yscale("log" if goal == "pupe" else "linear")
    analyses = {}
    for (label, curve), colour, marker in zip(
        list(curves.items())[:_MOST_CURVES], cycle(COLOURS), cycle(_MARKERS)
    ):
        if not any(row.get(across) for row in curve):  # its receiver lacks the field that is varied
            curve = [curve[0] | {across: value} for value in {row.get(across) for row in rows} if value]
        xs, curve = _along(curve, across)
        draw_answers(axes, xs, curve, label=label, color=colour, marker=marker)
        if goal == "pupe":
            _draw_column(axes, xs, curve, "missed_rate", "missed", color=colour, linestyle="-.", marker="1")
            _draw_column(axes, xs, curve, "false_rate", "false", color=colour, linestyle=":", marker="+")
        if goal in THEORY_COLUMNS:
            analyses[tuple(row[THEORY_COLUMNS[goal]] for row in curve)] = xs, curve, colour
    for xs, curve, colour in analyses.values():
        style = {"color": colour if len(analyses) > 1 else "grey", "linestyle": "--", "marker": "_"}
        _draw_column(
            axes, xs, curve, THEORY_COLUMNS[goal], "the paper's analysis of its own receiver", **style
        )
    if goal == "pupe":
        axes.axhline(number(rows[0], "target_pupe"), color="grey", linewidth=0.8, label="target")
        most_sent = max(int(row["sent"] or 0) for row in rows)
        axes.set_ylim(0.3 / max(most_sent, 100), 1.5)
    save(figure, path)


def _literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _along(rows: list[Row], column: str) -> tuple[Sequence[float | str], list[Row]]:
    try:
        rows = sorted(rows, key=lambda row: float(row[column]))
    except ValueError:
        rows = sorted(rows, key=lambda row: row[column])
        return [_literal(row[column]) for row in rows], rows
    return [float(row[column]) for row in rows], rows


def _draw_column(
    axes: Axes, xs: Sequence[Any], rows: list[Row], column: str, label: str, **style: Any
) -> None:
    """A thin line beside a curve, with one grey entry in the legend for all of its kind."""
    values = [number(row, column) for row in rows]
    values = [math.nan if rows[0]["goal"] == "pupe" and value == 0 else value for value in values]
    if not all(map(math.isnan, values)):
        axes.plot(xs, values, linewidth=0.9, **style)
        axes.plot([], [], linewidth=0.9, label=label, **style)[0].set_color("grey")


def new_figure(title: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8 if panels == 1 else 5.5 * panels, 6), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_answers(axes: Axes, xs: Sequence[Any], rows: Sequence[Row], **style: Any) -> None:
    """One curve with its intervals. A point with no answer gets a cross on the edge, and no line."""
    goal = rows[0]["goal"]
    value, low, high = (np.array([number(row, name) for row in rows]) for name in ANSWER_COLUMNS[goal])
    places, colour = np.array(xs), style["color"]
    unanswered, clean = np.isnan(value), (value == 0) & (goal == "pupe")
    spread = np.abs([value - low, high - value])
    axes.errorbar(places, np.where(clean, np.nan, value), spread, capsize=2, markersize=5, **style)
    if clean.any():
        # Zero has no place on a log scale.
        axes.plot(places[clean], high[clean], "^", color=colour, markerfacecolor="white")
        axes.plot([], [], "^", color="grey", markerfacecolor="white", label="no error seen: upper limit")
    if unanswered.any():
        _mark_unanswered(axes, places[unanswered], goal, colour)


def _mark_unanswered(axes: Axes, places: ArrayLike, goal: str, colour: str) -> None:
    inset = 0.02 + 0.03 * sum(line.get_gid() == "unanswered" for line in axes.lines)
    heights = np.full(np.shape(places), inset if goal == "most-users" else 1 - inset)
    axes.plot(places, heights, "x", color=colour, transform=axes.get_xaxis_transform(), gid="unanswered")
    axes.plot([], [], "x", color="grey", label="no allocation" if goal == "pupe" else "target not reached")


def save(figure: Figure, path: Path) -> None:
    """Add one legend below all panels, and write the picture."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = 2 if len(entries) <= 12 or max(map(len, entries)) > 30 else 3
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5
        )
        figure.set_figheight(5 + 0.2 * -(-len(entries) // columns))
    figure.savefig(path, dpi=120, metadata={"Software": None})

"""The look that all plots share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from flowgraphs.sweeps.results import ANSWER_COLUMNS, Row, number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osDvPX"
LABELS = {
    "users": "Active users",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "pupe": "PUPE",
    "required-ebn0": "Required $E_b/N_0$ (dB)",
    "most-users": "Most users",
}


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

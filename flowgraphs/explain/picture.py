"""The picture of a slot: its pilots, its rounds, and each user's SINR, offsets and constellation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from flowgraphs.explain.outcomes import UserOutcome, UserReport
from flowgraphs.explain.trace import Round

_STYLES = {
    UserOutcome.DECODED: ("#0072B2", "."),
    UserOutcome.FALSE: ("#000000", "X"),
    UserOutcome.REFUSED: ("#CC79A7", "D"),
    UserOutcome.COLLIDED: ("#E69F00", "s"),
    UserOutcome.TOO_WEAK: ("#D55E00", "v"),
    UserOutcome.NOT_DETECTED: ("#009E73", "x"),
    UserOutcome.UNDECODED: ("#777777", "+"),
    UserOutcome.FALSE_ALARM: ("#777777", "+"),
}
_SYMBOL_COLOURS = np.array(["#0072B2", "#E69F00", "#009E73", "#CC79A7"])
_MOST_CONSTELLATIONS = 400
_CELL = 4.6  # the width of a constellation, in RMS amplitudes
_WIDTH = 14  # inches


def draw(title: str, rounds: Sequence[Round], users: Sequence[UserReport], has_offsets: bool) -> Figure:
    seen = [(number, user) for number, user in enumerate(users, 1) if user.symbols is not None]
    shown = seen[-_MOST_CONSTELLATIONS:]  # the last are the users that were missed
    columns = max(10, math.ceil((1.8 * len(shown)) ** 0.5))
    height = 0.4 + _WIDTH / columns * math.ceil(len(shown) / columns)
    figure = Figure(figsize=(_WIDTH, 4.6 + height), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(4, height))[:, 0]
    pilots, progress, sinrs, *offsets = top.subplots(1, 3 + has_offsets)

    _draw_pilots(pilots, users)
    _draw_rounds(progress, rounds)
    _scatter(sinrs, users, lambda user: (user.sinr_db, user.list_size))
    sinrs.set(title="Decoding", xlabel="SINR (dB)", ylabel="List size")
    sinrs.set_ylim(0.7, 1.5 * max([8, *(user.list_size or 0 for user in users)]))
    sinrs.set_yscale("log", base=2)
    sinrs.yaxis.set_major_formatter("{x:g}")
    for axes in offsets:
        _scatter(axes, users, lambda user: (user.timing_offset, user.carrier_offset))
        axes.set(title="Offsets", xlabel="Timing (symbols)", ylabel="Carrier (parts of the symbol rate)")
    if users:
        top.legend(*pilots.get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    if shown:
        _draw_constellations(bottom.subplots(), shown, columns)
        which = f", the last {len(shown)} of {len(seen)}" if len(shown) < len(seen) else ""
        bottom.suptitle(
            f"Constellations by user number{which}, coloured by each symbol of the word", fontsize=11
        )
    return figure


def _scatter(axes: Axes, users: Sequence[UserReport], place: Callable[[UserReport], tuple[Any, Any]]) -> None:
    for outcome, (colour, marker) in _STYLES.items():
        if places := [place(user) for user in users if user.outcome == outcome]:
            axes.plot(*np.array(places, float).T, marker, color=colour, markersize=6, label=outcome.value)
    axes.grid(alpha=0.3)


def _draw_pilots(axes: Axes, users: Sequence[UserReport]) -> None:
    """A stage whose row is unknown is drawn just outside the axis."""

    def place(user: UserReport) -> tuple[int, int]:
        first, second, *_ = (-2 if row is None else row for row in (*user.pilots, None))
        return first, second

    _scatter(axes, users, place)
    axes.set(title="Pilots", xlabel="Hadamard row of stage 1", ylabel="Hadamard row of stage 2")


def _draw_rounds(axes: Axes, rounds: Sequence[Round]) -> None:
    axes.plot([each.residual_db for each in rounds], "k.-")
    axes.set(title="Rounds", xlabel="Round", ylabel="Residual over noise (dB)")
    axes.grid(alpha=0.3)
    counts, colour = axes.twinx(), _STYLES[UserOutcome.DECODED][0]
    counts.plot([each.accepted for each in rounds], ".-", color=colour)
    counts.set_ylabel("Accepted users", color=colour)
    for axis in (axes.xaxis, counts.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _draw_constellations(axes: Axes, users: Sequence[tuple[int, UserReport]], columns: int) -> None:
    """All in one pair of axes, since hundreds of them would take a minute to lay out."""
    points, colours, half = [], [], 0.47 * _CELL
    for index, (number, user) in enumerate(users):
        assert user.symbols is not None
        centre = _CELL * complex(index % columns, -(index // columns))
        inside = np.maximum(np.abs(user.symbols.real), np.abs(user.symbols.imag)) < half
        points.append(centre + user.symbols[inside])
        if user.codeword is None:
            colours.append(np.full(len(points[-1]), "#777777"))
        else:
            colours.append(_SYMBOL_COLOURS[2 * user.codeword[::2] + user.codeword[1::2]][inside])
        colour, width = _STYLES[user.outcome][0], 0.4 if user.outcome == UserOutcome.DECODED else 1.8
        corner = (centre.real - half, centre.imag - half)
        axes.add_patch(Rectangle(corner, 2 * half, 2 * half, fill=False, edgecolor=colour, linewidth=width))
        axes.text(
            corner[0] + 0.12,
            centre.imag + half - 0.12,
            str(number),
            va="top",
            fontsize=4 + 50 / columns,
            in_layout=False,
        )
    every_point, every_colour = np.concatenate(points), np.concatenate(colours)
    for colour in set(every_colour.tolist()):
        chosen = every_point[every_colour == colour]
        axes.plot(
            chosen.real, chosen.imag, ".", color=colour, markersize=30 / columns, markeredgewidth=0, alpha=0.7
        )
    rows = math.ceil(len(users) / columns)
    axes.set(
        xlim=(-_CELL / 2, _CELL * (columns - 0.5)), ylim=(_CELL * (0.5 - rows), _CELL / 2), aspect="equal"
    )
    axes.set_axis_off()

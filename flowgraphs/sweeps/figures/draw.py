"""Each figure, from the rows of its curves."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowgraphs.sweeps import plot
from flowgraphs.sweeps.figures.curves import CARRIER_RANGES, TIMING_RANGES, Curve
from flowgraphs.sweeps.figures.published import AHMADI_DUMAN, ALOHA, FASURA, Published
from flowgraphs.sweeps.results import Row, number
from rxchain import JointReceiver, PaperReceiver, theory
from txsim.presets import PRESETS
from txsim.window import USUAL_OFFSETS

Measured: TypeAlias = list[tuple[Curve, list[Row]]]

_SCHEME_COLOURS = {
    "MS-MRA": 0,
    "MS-SRA": 0,
    "MS-MRA-WOPBE": 1,
    "MSUG-MRA": 2,
    "MSUG-SRA": 2,
    "MS-MRA on long-tuned": 3,
}
_LONG = PRESETS["long"]


def _short(measured: Measured) -> Figure:
    return _against_users("Short blocks: 192 samples a slot, 100 antennas, PUPE 0.05", measured)


def _long(measured: Measured) -> Figure:
    return _against_users(
        "Long blocks: up to 3,200 samples, 50 antennas, PUPE 0.05", measured, FASURA, AHMADI_DUMAN
    )


def _receivers(measured: Measured) -> Figure:
    plain = [(curve, rows) for curve, rows in measured if curve.scheme.partition(" ")[0] == "MS-MRA"]
    return _against_users("100-bit messages in 3,200 samples, 50 antennas, PUPE 0.05", plain, FASURA)


def _single(measured: Measured) -> Figure:
    return _against_users("One antenna: 30,720 samples, PUPE 0.1", measured, ALOHA)


def _complexity(measured: Measured) -> Figure:
    figure, (counted, decoded) = plot.new_figure(
        "Performance against complexity: long blocks, points labelled by users", panels=2
    )
    counted.set(
        xlabel="Multiplications an iteration, by the paper's count",
        xscale="log",
        ylabel=plot.LABELS["required-ebn0"],
    )
    decoded.set(xlabel="Polar decodes a user, measured")
    decoded.sharey(counted)
    for curve, rows in measured:
        users = [load.users for load in curve.loads]
        ebn0s = [number(row, "required_ebn0_db") for row in rows]
        decodes = [number(row, "decodes_per_frame") / count for row, count in zip(rows, users, strict=True)]
        _draw_labelled(decoded, decodes, ebn0s, users, _style(curve))
        if curve.is_baseline:
            counts = [
                theory.multiplications(PRESETS[load.preset].waveform, load.users, _LONG.antennas)
                for load in curve.loads
            ]
            _draw_labelled(counted, counts, ebn0s, users, _style(curve))
    users, ebn0s = list(FASURA.points), list(FASURA.points.values())
    counts = [theory.fasura_multiplications(count, _LONG.antennas) for count in users]
    _draw_labelled(counted, counts, ebn0s, users, _published_style(FASURA, 0))
    return figure


def _theory(measured: Measured) -> Figure:
    figure, axes = _users_figure("Analysis against simulation: MS-MRA, the paper's receiver, PUPE 0.05")
    analysed = [(curve, rows) for curve, rows in measured if curve.scheme == "MS-MRA" and curve.is_baseline]
    users = range(50, 801, 25)
    for (curve, rows), colour in zip(analysed, plot.COLOURS, strict=False):
        antennas = curve.antennas or _LONG.antennas
        style = {"color": colour, "marker": "o", "linestyle": "", "label": f"{antennas} antennas, simulated"}
        plot.draw_answers(axes, [load.users for load in curve.loads], rows, **style)
        predicted = [
            theory.Analysis(_LONG.waveform, count, antennas).required_ebn0_db(_LONG.target_pupe)
            for count in users
        ]
        axes.plot(
            users,
            np.array(predicted, float),
            color=colour,
            label=f"{antennas} antennas, the paper's analysis (Corollary 1)",
        )
    return figure


def _offsets(measured: Measured) -> Figure:
    figure, (by_users, *by_range) = plot.new_figure(
        "Users with their own carrier and timing: joint receiver, 50 antennas, PUPE 0.05", panels=3
    )
    by_users.set(xlabel=plot.LABELS["users"], ylabel=plot.LABELS["required-ebn0"])
    *loads, carriers, timings = measured
    for (curve, rows), colour, marker in zip(loads, plot.COLOURS, "osD", strict=False):
        users = [load.users for load in curve.loads]
        plot.draw_answers(by_users, users, rows, label=curve.scheme, color=colour, marker=marker)
    _draw_published(
        by_users, FASURA._replace(name="FASURA, synchronous", points=dict(list(FASURA.points.items())[:3]))
    )
    synchronous_db = number(loads[0][1][0], "required_ebn0_db")
    ranges = [
        (
            carriers[1],
            CARRIER_RANGES,
            "Carrier range (± parts of the symbol rate)",
            f"±{USUAL_OFFSETS.timing:g} symbols",
        ),
        (
            timings[1],
            TIMING_RANGES,
            "Timing range (± symbols)",
            f"±{USUAL_OFFSETS.carrier:g} of the symbol rate",
        ),
    ]
    for axes, (rows, sizes, label, other) in zip(by_range, ranges, strict=True):
        plot.draw_answers(axes, sizes, rows, color=plot.COLOURS[1], marker="s")
        axes.axhline(synchronous_db, color=plot.COLOURS[0])
        axes.set(xlabel=label, xscale="log", ylabel=plot.LABELS["required-ebn0"])
        axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
        axes.minorticks_off()
        axes.set_title(f"long, 100 users, {other}", fontsize=10)
        axes.secondary_yaxis(
            "right", (partial(np.add, -synchronous_db), partial(np.add, synchronous_db))
        ).set_ylabel("Cost over synchronous users (dB)")
    by_range[1].sharey(by_range[0])
    return figure


def _users_figure(title: str) -> tuple[Figure, Axes]:
    figure, (axes,) = plot.new_figure(title)
    axes.set(xlabel=plot.LABELS["users"], ylabel=plot.LABELS["required-ebn0"])
    return figure, axes


def _against_users(title: str, measured: Measured, *published: Published) -> Figure:
    figure, axes = _users_figure(title)
    for curve, rows in measured:
        plot.draw_answers(axes, [load.users for load in curve.loads], rows, **_style(curve))
    _draw_published(axes, *published)
    return figure


def _draw_published(axes: Axes, *published: Published) -> None:
    for index, other in enumerate(published):
        axes.plot(list(other.points), list(other.points.values()), **_published_style(other, index))
    if published:
        sources = dict.fromkeys(other.source for other in published)
        axes.set_title(f"Published points: {'; '.join(sources)}", fontsize=8, color="dimgrey")


def _draw_labelled(
    axes: Axes, xs: list[float], ys: list[float], users: list[int], style: dict[str, Any]
) -> None:
    axes.plot(xs, ys, markersize=5, **style)
    for x, y, count in zip(xs, ys, users, strict=True):
        axes.annotate(
            str(count), (x, y), xytext=(3, 4), textcoords="offset points", fontsize=7, color=style["color"]
        )


def _style(curve: Curve) -> dict[str, Any]:
    """A colour for each scheme. The paper's receiver is dashed and hollow."""
    style = {"color": plot.COLOURS[_SCHEME_COLOURS[curve.scheme]], "marker": "o"}
    if curve.is_baseline:
        return style | {
            "label": f"{curve.scheme}, the paper's receiver",
            "linestyle": "--",
            "markerfacecolor": "white",
        }
    return style | {"label": f"{curve.scheme}, {curve.receiver} receiver"}


def _published_style(other: Published, index: int) -> dict[str, Any]:
    return {
        "label": f"{other.name}, published",
        "color": ("black", "grey")[index],
        "marker": "^v"[index],
        "linestyle": ":",
    }


class Drawing(NamedTuple):
    """A figure, and the datasets that it shows."""

    draw: Callable[[Measured], Figure]
    datasets: tuple[str, ...]
    needs: str | None = None  # a receiver without which there is nothing to draw

    def save(self, measured: Measured, path: Path) -> None:
        plot.save(self.draw(measured), path)


FIGURES = {
    "short": Drawing(_short, ("short",)),
    "long": Drawing(_long, ("long",)),
    "complexity": Drawing(_complexity, ("long",)),
    "theory": Drawing(_theory, ("long", "antennas"), needs=PaperReceiver.name),
    "single": Drawing(_single, ("single",)),
    "receivers": Drawing(_receivers, ("long", "tuned")),
    "offsets": Drawing(_offsets, ("offsets",), needs=JointReceiver.name),
}

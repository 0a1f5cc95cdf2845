"""The plots of a profile, each as an image that a page can hold."""

import base64
import io
from collections.abc import Iterator, Mapping

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from blocks.runtime import Report
from flowgraphs.profiling.measure import Profile

_BLUE, _RED = "#2b6cb0", "#c53030"
_TIMELINE_CALLS = 250
_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "font.size": 9}


def plots(profile: Profile) -> list[tuple[str, str]]:
    """Captions, and their images as data URLs."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        return [(caption, _data_url(axes)) for caption, axes in _draw(profile)]


def _draw(profile: Profile) -> Iterator[tuple[str, Axes]]:
    if profile.paced and profile.paced.arrivals:
        yield f"Latency of each slot at {profile.paced_rate:,.0f} symbols/s", _latency(profile.paced)
    if profile.trials:
        yield "The search for the highest rate", _search(profile)
    if profile.flat_out.rounds:
        yield "Cancellation rounds for each slot", _counts(profile.flat_out.rounds, "rounds")
        yield "Polar decodes for each slot", _counts(profile.flat_out.decodes, "decodes")
    if profile.flat_out.calls:
        yield (
            "What each thread and process does, in the middle of the flat-out run",
            _timeline(profile.flat_out),
        )


def _axes(x_label: str, y_label: str, width: float = 5.2) -> Axes:
    return Figure((width, 2.8), layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label)


def _latency(report: Report) -> Axes:
    axes = _axes("time (s)", "latency (ms)")
    times, latencies = zip(*((slot.time, 1e3 * slot.latency) for slot in report.arrivals), strict=True)
    axes.plot(times, latencies, ".", markersize=2, color=_BLUE)
    for name, style in (("p99", "--"), ("p50", ":")):
        value = report.latency_ms[name]
        axes.axhline(value, color=_RED, linestyle=style, linewidth=1, label=f"{name} {value:.1f} ms")
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return axes


def _search(profile: Profile) -> Axes:
    axes = _axes("rate (symbols/s)", "p99 latency (ms)")
    for held, marker, colour, label in ((True, "o", _BLUE, "sustained"), (False, "x", _RED, "not sustained")):
        trials = [trial for trial in profile.trials if (not trial.fault) == held]
        axes.plot([t.rate for t in trials], [t.p99_ms for t in trials], marker, color=colour, label=label)
    axes.set_ylim(0, 1.1 * max(1.0, *(trial.p99_ms for trial in profile.trials)))
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return axes


def _counts(slots_by_count: Mapping[int, int], what: str) -> Axes:
    axes = _axes(what, "slots")
    axes.bar(list(slots_by_count), list(slots_by_count.values()), color=_BLUE)
    axes.set_xlim(min(slots_by_count) - 1.5, max(slots_by_count) + 1.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _timeline(report: Report) -> Axes:
    axes = _axes("time (ms)", "", width=10.6)
    calls = sorted(report.calls, key=lambda call: call.start)
    first = max(0, (len(calls) - _TIMELINE_CALLS) // 2)
    shown = calls[first : first + _TIMELINE_CALLS]
    lanes = sorted({call.lane for call in shown})
    for index, block in enumerate(report.blocks):
        if own := [call for call in shown if call.block == block.name]:
            axes.barh(
                [lanes.index(call.lane) for call in own],
                [1e3 * call.seconds for call in own],
                left=[1e3 * (call.start - shown[0].start) for call in own],
                color=mpl.colormaps["tab20"]((2 * index + index // 10) % 20),
                label=block.name,
            )
    axes.set_yticks(range(len(lanes)), lanes)
    axes.invert_yaxis()
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return axes


def _data_url(axes: Axes) -> str:
    image = io.BytesIO()
    axes.figure.figure.savefig(image, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()

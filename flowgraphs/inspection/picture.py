"""A survey in four panels: the spectrum, the antennas' levels, the timing metric and the pilots."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from flowgraphs.inspection.description import carrier_in_words
from flowgraphs.inspection.survey import Survey
from rxchain.sync import TimingMetric

_BLUE, _ORANGE, _GREY = "#2a6fb0", "#d1601f", "#777777"
_PILOT_COLUMNS = 256


def draw(survey: Survey, title: str, path: Path) -> None:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    (spectrum, levels), (timing, pilots) = figure.subplots(2, 2)
    _spectrum(spectrum, survey)
    _levels(levels, survey)
    if survey.metric is None:
        for axes in (timing, pilots):
            _note(axes, "Too short to search: that takes two slots with no gap")
    else:
        _timing(timing, survey, survey.metric)
        _pilots(pilots, survey, survey.metric)
    figure.savefig(path, dpi=110)


def _spectrum(axes: Axes, survey: Survey) -> None:
    powers = survey.spectrum[:, [not level.dead for level in survey.levels]]
    if not powers.any():
        return _note(axes, "No spectrum: the capture is silent or too short")
    rate = survey.capture.sample_rate
    frequencies = (np.arange(len(powers)) / len(powers) - 0.5) * (rate or 1)
    decibels = 10 * np.log10(np.maximum(powers, 1e-12 * powers.max()))
    axes.fill_between(
        frequencies, decibels.min(1), decibels.max(1), color=_BLUE, alpha=0.2, lw=0, label="range"
    )
    axes.plot(frequencies, np.median(decibels, axis=1), color=_BLUE, lw=1, label="median antenna")
    if survey.signal and survey.timing.samples_per_symbol > 1:
        width = (rate or 1) / survey.timing.samples_per_symbol
        edges = (survey.signal.carrier + np.array([-0.5, 0.5])) * width
        axes.axvspan(*edges, color=_ORANGE, alpha=0.15, lw=0, label="signal")
    axes.set(title="Spectrum", ylabel="dB from full scale", xlim=frequencies[[0, -1]])
    axes.set_xlabel("Offset from the centre" if rate else "Frequency, as a fraction of the sample rate")
    if rate:
        axes.xaxis.set_major_formatter(EngFormatter("Hz"))
    axes.xaxis.set_major_locator(MaxNLocator(5, symmetric=True))
    axes.legend()
    axes.grid(alpha=0.3)
    return None


def _levels(axes: Axes, survey: Survey) -> None:
    series = {"peak": ("peak_db", "^", _GREY), "level": ("level_db", "o", _BLUE), "DC": ("dc_db", "_", _GREY)}
    for label, (name, marker, colour) in series.items():
        values = np.array([getattr(level, name) for level in survey.levels], float)
        axes.plot(values, marker, color=colour, ms=5, label=label)
    for label, name, colour in (("dead", "dead", _GREY), ("clips", "clipped", _ORANGE)):
        for index, antenna in enumerate(np.flatnonzero([getattr(level, name) for level in survey.levels])):
            axes.axvspan(
                antenna - 0.5, antenna + 0.5, color=colour, alpha=0.25, lw=0, label="" if index else label
            )
    axes.set(title="Antennas", xlabel="Antenna", ylabel="dB from full scale", xlim=(-1, len(survey.levels)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes.grid(alpha=0.3)


def _timing(axes: Axes, survey: Survey, metric: TimingMetric) -> None:
    start, carrier, score = metric.peak
    axes.plot(survey.metric_start + metric.starts, metric.scores.max(axis=0), color=_BLUE, lw=0.8)
    axes.axhline(metric.threshold, color=_GREY, ls="--", lw=1, label="noise rarely passes this")
    if survey.signal_found:
        label = f"sample {survey.metric_start + start:,.0f}, carrier {carrier_in_words(survey, carrier)}"
        axes.plot(survey.metric_start + start, score, "o", color=_ORANGE, mfc="none", label=label)
    axes.set(title="Timing metric, at the best carrier offset", xlabel="Start of a slot, in samples")
    axes.set_ylabel("Standard deviations of noise")
    axes.set_ylim(top=1.3 * max(score, metric.threshold))  # room for the legend
    axes.legend(loc="upper center", fontsize=9)
    axes.grid(alpha=0.3)


def _pilots(axes: Axes, survey: Survey, metric: TimingMetric) -> None:
    energies = metric.pilot_energies
    slots, rows = energies.shape
    # A pilot is one column, so where columns must share a pixel, the strongest shows.
    pooled = np.maximum.reduceat(energies, range(0, rows, -(-rows // _PILOT_COLUMNS)), axis=1)
    image = axes.imshow(
        pooled, aspect="auto", interpolation="nearest", extent=(-0.5, rows - 0.5, slots - 0.5, -0.5)
    )
    for edge in range(survey.waveform.pilot_length, rows, survey.waveform.pilot_length):
        axes.axvline(edge - 0.5, color="white", lw=1)
    axes.set(title="Pilots at the best timing", xlabel="Hadamard row, stage after stage", ylabel="Slot")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="Energy over the mean")


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color=_GREY)
    axes.set_axis_off()

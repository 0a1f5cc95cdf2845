"""Options that mean the same in every command. Importing them loads neither NumPy nor a block."""

from flowgraphs.cli.options.common import (
    Antennas,
    Ebn0,
    Frames,
    Groups,
    Loop,
    Rate,
    ReceiverOptions,
    ReportFile,
    Scheduler,
    Seed,
    Users,
    WaveformOptions,
    Workers,
)
from flowgraphs.cli.options.reception import FormatOptions, LinkOptions, TimingOptions
from flowgraphs.cli.options.running import FeedOptions, OutputOptions, RuntimeOptions
from flowgraphs.cli.options.simulation import ChannelOptions, ImpairmentOptions, SimulationOptions

__all__ = [
    "Antennas",
    "ChannelOptions",
    "Ebn0",
    "FeedOptions",
    "FormatOptions",
    "Frames",
    "Groups",
    "ImpairmentOptions",
    "LinkOptions",
    "Loop",
    "OutputOptions",
    "Rate",
    "ReceiverOptions",
    "ReportFile",
    "RuntimeOptions",
    "Scheduler",
    "Seed",
    "SimulationOptions",
    "TimingOptions",
    "Users",
    "WaveformOptions",
    "Workers",
]

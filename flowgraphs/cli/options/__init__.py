"""Options that mean the same in every command. Importing them does not load NumPy, so help is quick."""

from flowgraphs.cli.options.common import (
    Antennas,
    Ebn0,
    Frames,
    Groups,
    Insecure,
    Loop,
    Quiet,
    Rate,
    ReceiverOptions,
    ReportFile,
    Scheduler,
    Seed,
    Truth,
    Users,
    WaveformOptions,
    Workers,
)
from flowgraphs.cli.options.reception import FormatOptions, LinkOptions, OffsetOptions, TimingOptions
from flowgraphs.cli.options.running import FeedOptions, OutputOptions, RuntimeOptions
from flowgraphs.cli.options.simulation import (
    ChannelOptions,
    DurationOptions,
    ImpairmentOptions,
    SimulationOptions,
)
from flowgraphs.cli.options.source import SourceOptions

__all__ = [
    "Antennas",
    "ChannelOptions",
    "DurationOptions",
    "Ebn0",
    "FeedOptions",
    "FormatOptions",
    "Frames",
    "Groups",
    "ImpairmentOptions",
    "Insecure",
    "LinkOptions",
    "Loop",
    "OffsetOptions",
    "OutputOptions",
    "Quiet",
    "Rate",
    "ReceiverOptions",
    "ReportFile",
    "RuntimeOptions",
    "Scheduler",
    "Seed",
    "SimulationOptions",
    "SourceOptions",
    "TimingOptions",
    "Truth",
    "Users",
    "WaveformOptions",
    "Workers",
]

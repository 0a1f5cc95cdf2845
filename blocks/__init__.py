"""Blocks, and the flowgraph that joins them over ZeroMQ.

Recordings are opened by `blocks.formats`, and GNU Radio is reached through `blocks.gnuradio`.
"""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.captures import AnnotationSink, CaptureSource, SigmfSink
    from blocks.framer import SlotFramer
    from blocks.frontend import Impair, ProjectAntennas, front_end
    from blocks.loop import Canceller, ChannelEstimator, Combiner, PilotDetector, PolarDecoder, connect_loop
    from blocks.messages import Collector, JsonLinesSink, TruthSink
    from blocks.packets import DecodedSlot, Samples, Slot
    from blocks.runtime import (
        Block,
        BlockError,
        Flowgraph,
        Output,
        Packet,
        Report,
        RunOptions,
        Sink,
        Source,
    )
    from blocks.scoring import Scorer, TruthScorer
    from blocks.simulation import FadingChannel, Sent, Users
    from blocks.throttle import Throttle

__all__, __getattr__ = lazy_exports(__name__)

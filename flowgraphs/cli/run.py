"""`urasdr run`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from flowgraphs.cli.options import (
    DurationOptions,
    FeedOptions,
    OutputOptions,
    Rate,
    ReceiverOptions,
    RuntimeOptions,
    SimulationOptions,
    WaveformOptions,
)

_USUAL_FRAMES = 100


def run(
    *,
    duration: DurationOptions,
    rate: Rate = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Also write what was sent to this file.")
    ] = None,
    signal: WaveformOptions,
    simulation: SimulationOptions,
    receiving: ReceiverOptions,
    output: OutputOptions,
    feeding: FeedOptions,
    runtime: RuntimeOptions,
) -> None:
    """Stream simulated users through a channel and the receiver, and say how well it did.

    It runs 100 frames, or as many as --payloads needs. `--out -` prints the messages.
    """
    from blocks import TruthSink
    from flowgraphs.cli.session import receive
    from flowgraphs.runs import simulated

    scenario = simulation.scenario(signal.resolve())
    frames = duration.resolve(scenario, _USUAL_FRAMES)
    receiver = receiving.build(scenario.waveform, scenario.link)
    # A feed has no metadata that could tell its listener of the oversampling.
    stream = simulated(scenario, receiver, rate, oversampled=feeding.feed is None)
    assert stream.transmitter is not None
    if truth is not None:
        stream.graph.connect(stream.transmitter.users, TruthSink(truth))
    for sink in feeding.sinks(runtime.insecure):
        stream.graph.connect(stream.transmitter.samples, sink)
    inputs = [signal.waveform_file, *simulation.inputs]
    heading = f"{scenario}, {stream.receiver.name} receiver"
    receive(
        stream,
        output,
        runtime,
        frames=frames,
        inputs=inputs,
        outputs=[truth],
        heading=heading,
        warnings=scenario.warnings,
    )

"""Finds the timing of a recording, and decodes it: `python -m flowgraphs.capture_replay CAPTURE`."""

import sys

from blocks import CaptureSource, Flowgraph, JsonLinesSink, SlotFramer, connect_loop, front_end
from blocks.formats import open_capture
from rxchain import JointReceiver
from txsim import InputError, OffsetRange, Waveform
from txsim.pulse import DEFAULT_ROLLOFF


def main(path: str) -> None:
    capture = open_capture(path)
    stated = capture.metadata
    receiver = JointReceiver(stated.waveform or Waveform())
    carrier, timing = stated.user_carrier_offset, stated.user_timing_offset
    front = front_end(
        receiver,
        samples_per_symbol=stated.samples_per_symbol or 1,
        rolloff=stated.rolloff or DEFAULT_ROLLOFF,
        file_index=capture.file_index,
        user_offsets=OffsetRange(carrier=carrier or 0, timing=timing or 0) if carrier or timing else None,
    )
    framer = SlotFramer(receiver.waveform)

    graph = Flowgraph()
    graph.connect(CaptureSource(capture), *front.blocks, framer)
    graph.connect(connect_loop(graph, framer, receiver), JsonLinesSink(sys.stdout))

    report = graph.run()
    print(report, *capture.warnings, *front.warnings(report.counters), sep="\n", file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        main(sys.argv[1])
    except InputError as error:
        sys.exit(str(error))

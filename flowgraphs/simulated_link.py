"""100 users, a fading channel and the receiver, wired by hand: `python -m flowgraphs.simulated_link`."""

import sys

from blocks import (
    Canceller,
    ChannelEstimator,
    Combiner,
    FadingChannel,
    Flowgraph,
    JsonLinesSink,
    PilotDetector,
    PolarDecoder,
    Scorer,
    SlotFramer,
    Users,
)
from rxchain import JointReceiver
from txsim import PRESETS


def main(frames: int = 20) -> None:
    waveform = PRESETS["long"].waveform
    receiver = JointReceiver(waveform)
    users, scorer = Users(waveform, count=100), Scorer()
    detector, canceller = PilotDetector(receiver), Canceller(receiver)

    graph = Flowgraph()
    graph.connect(users, FadingChannel(antennas=50, ebn0_db=-11), SlotFramer(waveform), detector)
    graph.connect(detector, ChannelEstimator(receiver), Combiner(receiver), PolarDecoder(receiver), canceller)
    graph.connect(canceller.residual, detector)
    graph.connect(canceller.messages, JsonLinesSink(sys.stdout))
    graph.connect(canceller.messages, scorer)
    graph.connect(users, scorer)

    print(graph.run(frames), scorer.score, sep="\n", file=sys.stderr)


if __name__ == "__main__":
    main()

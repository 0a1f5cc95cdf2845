"""What do one-bit converters cost? A block of our own finds out: `python -m flowgraphs.custom_block`."""

import numpy as np

from blocks import Block, FadingChannel, Flowgraph, Output, Samples, Scorer, SlotFramer, Users, connect_loop
from rxchain import JointReceiver
from txsim import PRESETS, Score


class OneBitConverter(Block):
    """Keeps only the signs of I and Q."""

    accepts = (Samples,)
    samples = Output(Samples)

    def work(self, packet: Samples) -> Samples:
        signs = np.sign(packet.samples.real) + 1j * np.sign(packet.samples.imag)
        return Samples(start=packet.start, samples=signs, due=packet.due)


def score_with(*extra_blocks: Block, frames: int) -> Score:
    waveform = PRESETS["long"].waveform
    users, framer, scorer = Users(waveform, count=100), SlotFramer(waveform), Scorer()

    graph = Flowgraph()
    graph.connect(users, FadingChannel(antennas=50, ebn0_db=-11), *extra_blocks, framer)
    graph.connect(connect_loop(graph, framer, JointReceiver(waveform)), scorer)
    graph.connect(users, scorer)
    graph.run(frames)
    return scorer.score


def main(frames: int = 20) -> None:
    print("ideal converters:  ", score_with(frames=frames))
    print("one-bit converters:", score_with(OneBitConverter(), frames=frames))


if __name__ == "__main__":
    main()

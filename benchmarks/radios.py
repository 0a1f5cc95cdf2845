"""What a blind search of a radio's whole band costs, and what learning an array's directions gains.

Run `python -m benchmarks.radios [sensitivity | time | array VECTORS.npy]`. The first two take a minute.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from itertools import cycle, islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from blocks import ProjectAntennas, Samples, SlotFramer, front_end
from blocks.runtime import Block
from rxchain import JointReceiver
from txsim import PRESETS, Channel, ChannelModel, Impairments, Population, simulate_frame, simulate_recording
from txsim._support.arrays import Complexes
from txsim._support.text import counted
from txsim.pulse import Pulse, rotate

WAVEFORM = PRESETS["long"].waveform
RECEIVER = JointReceiver(WAVEFORM)
SYMBOL_RATE, TARGET_PUPE = 100e3, 0.05


def record(
    users: int, channel: Channel, radio: Impairments, frames: int, seed: int = 0
) -> tuple[set[str], Complexes]:
    sent = [Population(users).transmit(WAVEFORM, frame, seed) for frame in range(frames)]
    samples = np.vstack([run for _, run in simulate_recording(sent, channel, radio, seed)])
    return {payload for frame in sent for payload in frame.payloads}, samples


def through(blocks: Iterable[Block], packets: Iterable[Any]) -> Iterator[Any]:
    """Blocks in a row, called with no runtime."""

    def one(block: Any, inputs: Iterable[Any]) -> Iterator[Any]:
        for packet in inputs:
            yield from block.work(packet)
        yield from block.flush()

    for block in blocks:
        packets = one(block, packets)
    return iter(packets)


def errors(sent: set[str], slots: Iterable[Complexes]) -> int:
    """Missed and false messages."""
    return len(sent ^ {payload for slot in slots for payload in RECEIVER.decode_slot(slot).payloads})


def required(points: tuple[float, ...], pupes: Iterable[float]) -> float:
    """The Eb/N0 at which a line through the log PUPEs meets the target."""
    slope, level = np.polyfit(points, np.log(list(pupes)), 1)
    return float((np.log(TARGET_PUPE) - level) / slope)


def sensitivity(points: tuple[float, ...] = (-13.2, -12.8), recordings: int = 8, frames: int = 5) -> str:
    """100 users and 50 antennas. The reference is the same samples, cut at the true timing and carrier."""
    pulse, length, counts = Pulse(4), WAVEFORM.slot_length, np.zeros((len(points), 2))
    for seed in range(recordings):
        random = np.random.default_rng(seed)
        start, carrier = random.uniform(0, length), random.uniform(-1.3, 1.3)
        radio = Impairments(samples_per_symbol=4, start=start, carrier_offset=carrier)
        for row, ebn0_db in zip(counts, points, strict=True):
            sent, samples = record(100, Channel(antennas=50, ebn0_db=ebn0_db), radio, frames, seed)
            symbols = pulse.match(rotate(samples, -carrier / 4), 4 * start, 4, frames * WAVEFORM.frame_length)
            blind = through(
                front_end(RECEIVER, samples_per_symbol=4).blocks, [Samples(start=0, samples=samples)]
            )
            row += (
                errors(sent, symbols.reshape(-1, length, 50)),
                errors(sent, (slot.samples for slot in blind)),
            )
    messages = 100 * frames * recordings
    known, searched = (required(points, curve / messages) for curve in counts.T)
    return (
        f"PUPE {TARGET_PUPE} at {known:.2f} dB known and {searched:.2f} dB searched for, so the search costs "
        f"{searched - known:.2f} dB ({messages:,} messages a point)"
    )


def cpu_time(samples: Complexes, rate: float, seconds: float = 3.0) -> tuple[float, float, float]:
    """Of a looped live stream: its time and the CPU's until the first slot, then the share of a core."""
    front = front_end(RECEIVER, samples_per_symbol=rate, live=True)
    for block in front.blocks:
        block.warm_up()
    runs = samples.reshape(-1, round(WAVEFORM.slot_length * rate), samples.shape[1])
    slot_time, clock = WAVEFORM.slot_length / SYMBOL_RATE, list[float]()

    def packets() -> Iterator[Samples]:
        for number, run in enumerate(islice(cycle(runs), round(seconds / slot_time))):
            clock.append(time.thread_time())
            yield Samples(start=number * len(run), samples=run)

    slots = [(len(clock), time.thread_time()) for _ in through(front.blocks, packets())]
    given, locked = slots[0] if slots else (0, clock[0])
    last = len(clock) // 3  # by then the first searches are over
    return given * slot_time, locked - clock[0], (clock[-1] - clock[-1 - last]) / (last * slot_time)


def times() -> str:
    """15 users at 2 dB and 100,000 symbols a second. The times are those of one core's CPU."""
    lines = []
    for antennas, rate, users in ((8, 24, 15), (8, 24, 0), (1, 200, 3)):
        channel = Channel(antennas=antennas, ebn0_db=2 if antennas > 1 else 15)
        # A whole number of turns in the recording, so that it loops without a seam.
        carrier = round(0.3 * rate * 4 * WAVEFORM.frame_length + 77) / (4 * WAVEFORM.frame_length)
        _, samples = record(users, channel, Impairments(samples_per_symbol=rate, carrier_offset=carrier), 4)
        samples = samples[: 4 * WAVEFORM.frame_length * rate]
        signal, cpu, share = cpu_time(samples, rate)
        lock = (
            f"first slot after {signal:.2f} s of signal and {cpu:.2f} s of CPU, then"
            if users
            else "no signal:"
        )
        radio = f"{counted(antennas, 'antenna')} at {rate * SYMBOL_RATE / 1e6:g} million samples a second"
        lines.append(f"{radio}: {lock} {share:.0%} of a core")
    return "\n".join(lines)


def array(vectors: str, points: tuple[float, ...] = (-10.2, -9.85, -9.35), frames: int = 200) -> str:
    """100 users whose channels are drawn from a file, from the first slot of a stream on."""
    counts = np.zeros((len(points), 2))
    for row, ebn0_db in zip(counts, points, strict=True):
        channel = Channel(
            antennas=np.load(vectors).shape[1], ebn0_db=ebn0_db, model=ChannelModel(vectors=vectors)
        )
        framer, projector = SlotFramer(WAVEFORM), ProjectAntennas(RECEIVER)
        for frame in range(frames):
            sent, samples = simulate_frame(WAVEFORM, Population(100), channel, frame)
            slots = list(framer.work(Samples(start=frame * len(samples), samples=samples)))
            row += [
                errors(set(sent.payloads), (slot.state.received for slot in version))
                for version in (slots, map(projector.work, slots))
            ]
    whole, projected = (required(points, curve / (100 * frames)) for curve in counts.T)
    return (
        f"PUPE {TARGET_PUPE} at {whole:.2f} dB with all antennas and {projected:.2f} dB with their subspace "
        f"({100 * frames:,} messages a point)"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        if "array" in sys.argv:
            print(array(sys.argv[-1]))
        if len(sys.argv) == 1 or "time" in sys.argv:
            print(times())
        if len(sys.argv) == 1 or "sensitivity" in sys.argv:
            print(sensitivity())

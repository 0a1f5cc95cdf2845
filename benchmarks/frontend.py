"""What the blind front end costs: in dB against known timing, and in CPU time.

Run `python -m benchmarks.frontend [sensitivity | time]`. Both use 100 users on `long` with 50 antennas.
"""

import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice
from statistics import median
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from blocks.frontend import SlotSymbols, front_end
from blocks.packets import Samples
from rxchain import JointReceiver
from rxchain.sync.history import History, SymbolTiming
from txsim import (
    PRESETS,
    Channel,
    ChannelModel,
    Impairments,
    OffsetRange,
    Population,
    simulate_frame,
    simulate_recording,
)
from txsim._support.arrays import Complexes
from txsim.channel.impairments import Radio
from txsim.pulse import Pulse
from txsim.window import USUAL_OFFSETS

WAVEFORM, ANTENNAS, USERS = PRESETS["long"].waveform, 50, 100
RECEIVER = JointReceiver(WAVEFORM)
TARGET_PUPE = 0.05
ROUGH = Impairments(samples_per_symbol=4, gain_spread_db=6, dc=1)


@dataclass(frozen=True)
class Recording:
    """Noise-free frames, which a radio can record in several ways with the same noise."""

    payloads: set[str]
    symbols: Complexes
    seed: int

    @classmethod
    def simulate(cls, ebn0_db: float, frames: int, seed: int = 0) -> "Recording":
        channel = Channel(antennas=ANTENNAS, ebn0_db=ebn0_db, noisy=False)
        made = [
            simulate_frame(WAVEFORM, Population(USERS), channel, frame=k, seed=seed) for k in range(frames)
        ]
        payloads = {payload for sent, _ in made for payload in sent.payloads}
        return cls(payloads, np.vstack([symbols for _, symbols in made]), seed)

    def samples(self, impairments: Impairments) -> Complexes:
        radio = Radio(impairments, ANTENNAS, seed=self.seed)
        return np.vstack([run for _, run in [*radio.record(self.symbols), *radio.finish()]])

    def pupe(self, slots: Iterable[Complexes]) -> float:
        decoded = {payload for slot in slots for payload in RECEIVER.decode_slot(slot).payloads}
        missed, false = len(self.payloads - decoded), len(decoded - self.payloads)
        return missed / len(self.payloads) + false / max(len(decoded), 1)


class Chain:
    """The front end's blocks, called with no runtime."""

    def __init__(
        self, samples_per_symbol: float, frame_start: int | None = None, offsets: OffsetRange | None = None
    ) -> None:
        built = front_end(
            RECEIVER, samples_per_symbol=samples_per_symbol, frame_start=frame_start, user_offsets=offsets
        )
        self.blocks = built.blocks
        for block in built.blocks:
            block.warm_up()
        self.start = 0

    def push(self, runs: Iterable[Complexes]) -> Iterator[SlotSymbols]:
        for run in runs:
            packets: list[Any] = [Samples(start=self.start, samples=run)]
            for block in self.blocks:
                packets = [output for packet in packets for output in block.work(packet)]
            self.start += len(run)
            yield from packets

    def flush(self) -> list[SlotSymbols]:
        packets: list[Any] = []
        for block in self.blocks:
            packets = [*(output for packet in packets for output in block.work(packet)), *block.flush()]
        return packets


def known_slots(recording: Recording, impairments: Impairments) -> Iterator[Complexes]:
    """The same recording with no gains or DC, cut at its true timing and carrier."""
    history, length = History(), WAVEFORM.slot_length
    history.append(0, recording.samples(replace(impairments, gain_spread_db=0, dc=0)))
    step = impairments.samples_per_symbol * (1 + 1e-6 * impairments.clock_drift_ppm)
    for first in range(0, len(recording.symbols), length):
        timing = SymbolTiming((impairments.start + first) * step, step, impairments.carrier_offset)
        yield history.symbols(Pulse(impairments.samples_per_symbol), timing, length)


def blind_slots(recording: Recording, impairments: Impairments) -> Iterator[Complexes]:
    chain = Chain(impairments.samples_per_symbol)
    for packet in [*chain.push([recording.samples(impairments)]), *chain.flush()]:
        yield packet.samples


def sensitivity(
    points: tuple[float, ...] = (-13.3, -13.0, -12.7), recordings: int = 20, frames: int = 5
) -> str:
    """Each short recording is acquired anew, at its own start and carrier offset and at ±50 ppm."""
    pupes = np.zeros((len(points), 2))
    for seed in range(recordings):
        random = np.random.default_rng(seed)
        start, carrier = random.uniform(0, WAVEFORM.slot_length), random.uniform(-0.01, 0.01)
        impairments = replace(ROUGH, start=start, carrier_offset=carrier, clock_drift_ppm=50 * (-1) ** seed)
        for row, ebn0_db in zip(pupes, points, strict=True):
            recording = Recording.simulate(ebn0_db, frames, seed)
            row += [
                recording.pupe(cut(recording, impairments)) / recordings for cut in (known_slots, blind_slots)
            ]
    lines = [
        f"{db} dB: PUPE {known:.4f} known, {blind:.4f} blind"
        for db, (known, blind) in zip(points, pupes, strict=True)
    ]
    known, blind = (
        np.polyval(np.polyfit(np.log(curve), points, 1), np.log(TARGET_PUPE)) for curve in pupes.T
    )
    lines.append(
        f"PUPE {TARGET_PUPE} at {known:.2f} dB known and {blind:.2f} dB blind, so the front end costs "
        f"{blind - known:.2f} dB ({recordings * frames * USERS:,} messages a point)"
    )
    return "\n".join(lines)


def cpu_seconds(
    impairments: Impairments, frame_start: int | None, users: int, offsets: OffsetRange | None
) -> tuple[float, float]:
    """Until the first slot comes out, and for each of 3,000 more slots of a looped recording."""
    own = offsets or OffsetRange()
    model = ChannelModel(user_carrier_offset=own.carrier, user_timing_offset=own.timing)
    frames = [Population(users).transmit(WAVEFORM, frame, 0) for frame in range(10)]
    runs = simulate_recording(frames, Channel(antennas=ANTENNAS, ebn0_db=-11, model=model), impairments, 0)
    samples = np.vstack([run for _, run in runs])[
        : round(10 * WAVEFORM.frame_length * impairments.samples_per_symbol)
    ]
    slots = samples.reshape(10 * WAVEFORM.slots, -1, ANTENNAS)
    chain, stream = Chain(impairments.samples_per_symbol, frame_start, offsets), cycle(slots)
    began = time.thread_time()
    for _ in range(len(slots)):
        if list(chain.push([next(stream)])):
            break
    locked = time.thread_time()
    deque(chain.push(islice(stream, 3000)), maxlen=0)
    return locked - began, (time.thread_time() - locked) / 3000


def times(runs: int = 3) -> str:
    """The median of a few runs, in CPU time on one core."""
    # A whole number of turns in the recording, so that it loops without a seam.
    blind = replace(ROUGH, carrier_offset=200 / (10 * WAVEFORM.frame_length))
    cases = {
        "clean, with a stated start": (Impairments(), 0, USERS, None),
        "users' own offsets, from 2 samples a symbol": (
            Impairments(samples_per_symbol=2),
            0,
            USERS,
            USUAL_OFFSETS,
        ),
        "blind, from 4 samples a symbol": (blind, None, USERS, None),
        "blind, on noise alone": (Impairments(), None, 0, None),
    }
    lines = []
    for name, case in cases.items():
        first, each = (
            median(values) for values in zip(*(cpu_seconds(*case) for _ in range(runs)), strict=True)
        )
        share = each * 1e5 / WAVEFORM.slot_length
        acquisition = f"first slot after {first:.2f} s, then " if case[2] else ""
        lines.append(
            f"{name}: {acquisition}{1e3 * each:.2f} ms a slot, {share:.1%} of a core at 100,000 symbols/s"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    with threadpool_limits(1):
        if "sensitivity" not in sys.argv:
            print(times())
        if "time" not in sys.argv:
            print(sensitivity())

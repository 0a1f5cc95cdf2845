"""The receivers on one core: a frame's cost beside BLAS, and how time and memory grow.

Run `python -m benchmarks.receiver`. Times are CPU time.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from blocks.runtime.tuning import real_time
from rxchain import JointReceiver, PaperReceiver, Receiver
from txsim import PRESETS, Channel, Link, Population, Score, simulate_frame, split_slots

WAVEFORM = PRESETS["long"].waveform
# Eb/N0 is about 2 dB above what the joint receiver needs.
BY_ANTENNAS = {8: 0.0, 16: -5.5, 32: -9.0, 64: -12.0, 128: -14.5, 256: -16.5, 512: -18.5}
BY_USERS = {10: -11.0, 30: -11.0, 100: -11.0, 300: -10.5, 500: -10.0, 800: -8.5, 1000: -6.5}


class Frames:
    """Simulated frames, to decode again and again."""

    def __init__(self, count: int, users: int, antennas: int, ebn0_db: float) -> None:
        channel = Channel(antennas=antennas, ebn0_db=ebn0_db)
        frames = [simulate_frame(WAVEFORM, Population(users), channel, frame) for frame in range(count)]
        self.frames = [(sent.payloads, split_slots(WAVEFORM, samples)) for sent, samples in frames]

    def decode(self, receiver: Receiver[Any]) -> Score:
        score = Score()
        for sent, slots in self.frames:
            score.add_frame(
                sent, [payload for slot in slots for payload in receiver.decode_slot(slot).payloads]
            )
        return score


def milliseconds(work: Callable[[], object], count: int) -> float:
    start = time.thread_time()
    work()
    return 1e3 * (time.thread_time() - start) / count


def beside_blas(count: int = 30, turns: int = 9) -> None:
    """The three products that any such receiver needs for each slot: combine, fit and subtract."""
    frames, joint = Frames(count, 100, 50, -11), JointReceiver(WAVEFORM)
    paper = PaperReceiver(WAVEFORM, Link(users=100, ebn0_db=-11))
    slots = frames.frames[0][1]
    operands = [
        (slot, slot.T[:users].copy(), slot[:users].copy())
        for slot, users in zip(slots, (33, 33, 34), strict=True)
    ]

    def products() -> None:
        for slot, signals, channels in count * operands:
            np.matmul(channels, slot[WAVEFORM.data_start :].T)
            np.matmul(signals, slot)
            np.matmul(signals.T, channels)

    runs = {"joint": lambda: frames.decode(joint), "paper": lambda: frames.decode(paper), "BLAS": products}
    times = np.array([[milliseconds(run, count) for run in runs.values()] for _ in range(turns + 1)])[1:]
    for name, each, ratio in zip(runs, np.median(times, 0), np.median(times / times[:, -1:], 0), strict=True):
        print(f"{name:6} {each:6.2f} ms a frame, {ratio:5.2f} times the three products")


def growth(users: int, antennas: int, ebn0_db: float) -> str:
    count = max(3, math.ceil(2000 / max(users, 100)))
    frames, receiver = Frames(count, users, antennas, ebn0_db), JointReceiver(WAVEFORM)
    tracemalloc.start()
    pupe = frames.decode(receiver).pupe
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    each = median(milliseconds(lambda: frames.decode(receiver), count) for _ in range(5))
    return f"{users:5} {antennas:8} {ebn0_db:6} {each:10.1f} {peak:10.1f} {pupe:7.4f}"


def main() -> None:
    JointReceiver(WAVEFORM).warm_up()
    with real_time():
        beside_blas()
        print("\nusers antennas  Eb/N0 ms a frame MB at peak    PUPE")
        for antennas, ebn0_db in BY_ANTENNAS.items():
            print(growth(100, antennas, ebn0_db), flush=True)
        for users, ebn0_db in BY_USERS.items():
            print(growth(users, 50, ebn0_db), flush=True)


if __name__ == "__main__":
    main()

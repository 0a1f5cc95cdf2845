"""The joint receiver on one core: its speed beside the release and BLAS, and how time and memory grow.

`python -m benchmarks.receiver` takes about four minutes, and `python -m benchmarks.receiver growth` one.
Times are CPU time. The two trees take turns at the same frames, and each figure is the median of the turns.
"""

import math
import sys
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.release import THIS_TREE, WITHOUT_AVX512, ReceiverProcess, release_tree
from txsim import PRESETS, Channel, Population, Score, simulate_frame, split_slots
from txsim._support.arrays import Reals

# Preset, users, Eb/N0 and frames.
CASES = (
    ("long", 100, -11.0, 60),
    ("long", 100, -12.7, 60),
    ("long", 500, -11.5, 12),
    ("long", 800, -9.0, 8),
    ("short", 400, -12.0, 16),
)
# Eb/N0 is about 2 dB above what the joint receiver needs.
BY_ANTENNAS = {8: 0.0, 16: -5.5, 32: -9.0, 64: -12.0, 128: -14.5, 256: -16.5, 512: -18.5}
BY_USERS = {10: -11.0, 30: -11.0, 100: -11.0, 300: -10.5, 500: -10.0, 800: -8.5, 1000: -6.5}
TURNS = 7


class Frames:
    """Simulated frames, which each process keeps to decode again and again."""

    def __init__(
        self,
        processes: list[ReceiverProcess],
        preset: str,
        users: int,
        ebn0_db: float,
        count: int,
        antennas: int = 0,
    ) -> None:
        waveform = PRESETS[preset].waveform
        channel = Channel(antennas=antennas or PRESETS[preset].antennas, ebn0_db=ebn0_db)
        frames = [simulate_frame(waveform, Population(users), channel, frame) for frame in range(count)]
        self.sent, self.count = [sent.payloads for sent, _ in frames], count
        self.users_in_a_slot = users // waveform.slots
        for process in processes:
            process.call("keep", preset, [split_slots(waveform, samples) for _, samples in frames])

    def score(self, process: ReceiverProcess) -> Score:
        score = Score()
        for sent, decoded in zip(self.sent, process.call("decode", 0, self.count).value, strict=True):
            score.add_frame(sent, decoded)
        return score

    def peak_megabytes(self, process: ReceiverProcess) -> float:
        """Over some of the frames, since tracing is slow."""
        return float(process.call("peak_bytes", 0, math.ceil(self.count / 8)).value / 1e6)

    def milliseconds(self, processes: list[ReceiverProcess]) -> Reals:
        """A frame's time (turns, processes). They take turns within each turn too, as the machine drifts."""
        parts = list(pairwise(np.linspace(0, self.count, 5).astype(int).tolist()))
        seconds = [
            [[process.call("decode", *part).seconds for process in processes] for part in parts]
            for _ in range(TURNS)
        ]
        return 1e3 * np.sum(seconds, axis=1) / self.count

    def beside_blas(self, process: ReceiverProcess) -> float:
        return median(
            process.call("decode", 0, self.count).seconds
            / process.call("three_products", self.count, self.users_in_a_slot).seconds
            for _ in range(TURNS)
        )


def compare(frames: Frames, processes: list[ReceiverProcess]) -> str:
    (old, new), times = map(frames.score, processes), frames.milliseconds(processes)
    pairs = [
        "{:6.1f} {:5.1f}".format(*np.median(times, 0)),
        f"{np.median(times[:, 0] / times[:, 1]):6.2f}",
        f"{old.sent:6}",
        f"{old.missed:4} {new.missed:4}",
        f"{old.false:3} {new.false:3}",
        "{:5.1f} {:4.1f}".format(*map(frames.peak_megabytes, processes)),
    ]
    return "  ".join(pairs)


def beside_release(release: Path, environment: dict[str, str]) -> None:
    with (
        closing(ReceiverProcess(release, environment)) as old,
        closing(ReceiverProcess(THIS_TREE, environment)) as new,
    ):
        processes = [old, new]
        for process in processes:
            process.send("warm_up")
        print("First compilation: {:.0f} s and {:.0f} s".format(*(p.receive().seconds for p in processes)))
        print("preset users  Eb/N0    ms a frame  faster    sent     missed    false  MB at peak")
        for preset, users, ebn0_db, count in CASES:
            figures = compare(Frames(processes, preset, users, ebn0_db, count), processes)
            print(f"{preset:6} {users:5} {ebn0_db:6}  {figures}", flush=True)
        ratios = map(Frames(processes, *CASES[0]).beside_blas, processes)
        print("The first case takes {:.2f} and {:.2f} times the three BLAS products".format(*ratios))


def growth() -> None:
    cases = [(100, *case) for case in BY_ANTENNAS.items()]
    cases += [(users, 50, ebn0_db) for users, ebn0_db in BY_USERS.items()]
    with closing(ReceiverProcess(THIS_TREE, {})) as process:
        process.call("warm_up")
        print("users antennas  Eb/N0 ms a frame MB at peak    PUPE")
        for users, antennas, ebn0_db in cases:
            frames = Frames(
                [process], "long", users, ebn0_db, max(3, math.ceil(2000 / max(users, 100))), antennas
            )
            score, peak = frames.score(process), frames.peak_megabytes(process)
            each = np.median(frames.milliseconds([process]))
            print(
                f"{users:5} {antennas:8} {ebn0_db:6} {each:10.1f} {peak:10.1f} {score.pupe:7.4f}", flush=True
            )


def main() -> None:
    if sys.argv[1:] == ["growth"]:
        growth()
        return
    print("Each pair of figures is the release's, and then this tree's.")
    with release_tree() as release:
        for title, environment in ("This processor", {}), ("Without AVX-512", WITHOUT_AVX512):
            print(f"\n{title}", flush=True)
            beside_release(release, environment)


if __name__ == "__main__":
    main()

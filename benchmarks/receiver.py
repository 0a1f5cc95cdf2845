"""The joint receiver on one core: its speed beside the release and BLAS, and how time and memory grow.

`python -m benchmarks.receiver` takes about two minutes, and `python -m benchmarks.receiver growth` one.
Times are CPU time. The two trees take turns at the same frames, and each figure is the median of the turns.
"""

import math
import sys
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.release import THIS_TREE, WITHOUT_AVX512, ReceiverProcess, release_tree
from txsim import PRESETS, Channel, Population, Score, simulate_frame, split_slots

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
TURNS = 3


class Frames:
    """Simulated frames, to decode again and again."""

    def __init__(self, preset: str, users: int, ebn0_db: float, count: int, antennas: int = 0) -> None:
        waveform = PRESETS[preset].waveform
        channel = Channel(antennas=antennas or PRESETS[preset].antennas, ebn0_db=ebn0_db)
        frames = [simulate_frame(waveform, Population(users), channel, frame) for frame in range(count)]
        self.preset, self.sent = preset, [sent.payloads for sent, _ in frames]
        self.slots = np.array([split_slots(waveform, samples) for _, samples in frames])

    def milliseconds(self, process: ReceiverProcess, function: str, *arguments: object) -> float:
        """For each frame."""
        return 1e3 * process.call(function, self.preset, self.slots, *arguments).seconds / len(self.sent)

    def score(self, process: ReceiverProcess) -> tuple[Score, float]:
        """The errors, and the megabytes allocated at the peak."""
        answer, score = process.call("decode", self.preset, self.slots, traced=True), Score()
        for sent, decoded in zip(self.sent, answer.value, strict=True):
            score.add_frame(sent, decoded)
        return score, answer.peak_bytes / 1e6


def compare(frames: Frames, processes: list[ReceiverProcess]) -> str:
    scores, peaks = zip(*map(frames.score, processes), strict=True)
    times = np.array([[frames.milliseconds(each, "decode") for each in processes] for _ in range(TURNS)])
    pairs = [
        "{:6.1f} {:5.1f}".format(*np.median(times, 0)),
        f"{np.median(times[:, 0] / times[:, 1]):6.2f}",
        f"{scores[0].sent:6}",
        f"{scores[0].missed:4} {scores[1].missed:4}",
        f"{scores[0].false:3} {scores[1].false:3}",
        "{:4.1f} {:4.1f}".format(*peaks),
    ]
    return "  ".join(pairs)


def beside_blas(frames: Frames, process: ReceiverProcess) -> float:
    users = len(frames.sent[0]) // frames.slots.shape[1]
    return median(
        frames.milliseconds(process, "decode") / frames.milliseconds(process, "three_products", users)
        for _ in range(3 * TURNS)
    )


def beside_release(release: Path, environment: dict[str, str]) -> None:
    with (
        closing(ReceiverProcess(release, environment)) as old,
        closing(ReceiverProcess(THIS_TREE, environment)) as new,
    ):
        processes = [old, new]
        for process in processes:
            process.send("warm_up", "long")
        print("First compilation: {:.0f} s and {:.0f} s".format(*(p.receive().seconds for p in processes)))
        print("preset users  Eb/N0    ms a frame  faster    sent     missed    false  MB at peak")
        for preset, users, ebn0_db, count in CASES:
            figures = compare(Frames(preset, users, ebn0_db, count), processes)
            print(f"{preset:6} {users:5} {ebn0_db:6}  {figures}", flush=True)
        frames = Frames(*CASES[0])
        ratios = (beside_blas(frames, process) for process in processes)
        print("The first case takes {:.2f} and {:.2f} times the three BLAS products".format(*ratios))


def growth() -> None:
    cases = [(100, *case) for case in BY_ANTENNAS.items()]
    cases += [(users, 50, ebn0_db) for users, ebn0_db in BY_USERS.items()]
    with closing(ReceiverProcess(THIS_TREE, {})) as process:
        process.call("warm_up", "long")
        print("users antennas  Eb/N0 ms a frame MB at peak    PUPE")
        for users, antennas, ebn0_db in cases:
            frames = Frames("long", users, ebn0_db, max(3, math.ceil(2000 / max(users, 100))), antennas)
            score, peak = frames.score(process)
            each = median(frames.milliseconds(process, "decode") for _ in range(TURNS))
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

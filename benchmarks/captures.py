"""What captures cost: a large file against a small one, and the readers.

Run `python -m benchmarks.captures [scaling|readers]`. It needs Linux's /proc, and `scaling` needs
room for the large file in the temporary folder.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.processes import simulate, watch
from blocks.captures import CaptureSource
from blocks.formats import open_capture

SLOT, REAL_TIME = 1024, 25e6  # `long` at 500,000 symbols a second
FRAMES = 20  # simulated, and then repeated


def record(folder: Path, format: str) -> Path:
    return simulate(folder / f"{format}.sigmf-meta", "--ebn0", -11, "--frames", FRAMES, "--format", format)


def scaling(folder: Path, small_mb: float) -> None:
    meta = record(folder, "ci16")
    watch("decode", meta)  # compiles
    data = meta.with_suffix(".sigmf-data")
    part = data.read_bytes()
    copies, results = max(1, round(small_mb * 1e6 / len(part))), []
    for factor in (1, 10):
        with data.open("wb") as file:
            for _ in range(factor * copies):
                file.write(part)
        began = time.perf_counter()
        report, memories = watch("decode", meta)
        seconds, peak = time.perf_counter() - began, max(memories)
        results.append((seconds, report["frames"] / report["frames_per_s"], peak))
        size = data.stat().st_size / 1e6
        print(f"{size:6,.0f} MB: {seconds:6.1f} s, {peak:5.0f} MB resident, {report['decoded']:,} messages")
    whole, running, memory = (large / small for small, large in zip(*results, strict=True))
    print(f"10× the file: {whole:.1f}× the time ({running:.1f}× without start-up), {memory:.2f}× the memory")


def readers(folder: Path) -> None:
    cases = {f"SigMF {format}": open_capture(record(folder, format)) for format in ("ci16", "cf32")}
    samples = cases["SigMF cf32"].read(0, FRAMES * 3 * SLOT)
    for antenna, column in enumerate(samples.T):
        column.copy().tofile(folder / f"ch{antenna}.cf32")
    cases["a file for each antenna"] = open_capture(list(folder.glob("ch*.cf32")))
    for name, capture in cases.items():
        source = CaptureSource(capture, chunk=SLOT, loop=True, frame_length=3 * SLOT)
        began = time.process_time()
        count = sum(packet.samples.size for packet in source.packets(25 * FRAMES) if packet)
        share = (time.process_time() - began) / count * REAL_TIME
        print(f"{name:<24} {share:5.1%} of a core at {REAL_TIME:,.0f} samples a second")


def main() -> None:
    parts = ("scaling", "readers")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all of them")
    parser.add_argument("--small-mb", type=float, default=400, help="the large file is ten times this")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.part in (None, "readers"):
            readers(Path(folder))
        if arguments.part in (None, "scaling"):
            scaling(Path(folder), arguments.small_mb)


if __name__ == "__main__":
    main()

"""The polar list decoder's speed beside GNU Radio's, its time for each list size, and its error rates.

Run `python -m benchmarks.polar`. Times are CPU time on one core, for the whole call to `decode`.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from llvmlite.binding import get_host_cpu_features

from rxchain.polar import decode
from txsim._support.arrays import Bits, Reals
from txsim.crc import crc
from txsim.polar import PolarCode

GNURADIO_PYTHON = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
AVX2_ONLY = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx2"}
COMPARED_LIST_SIZE = 64
EBN0_DB = {1024: 1.0, 256: 2.0}  # where each length is timed

# (N, Eb/N0, list size): AFF3CT 3.0.2 with the 5G construction, from about 400 errors a point.
AFF3CT_ERROR_RATES = {
    (1024, 0.5, 8): 0.106,
    (1024, 0.5, 64): 0.028,
    (1024, 1.0, 8): 0.024,
    (1024, 1.0, 64): 0.0046,
    (256, 1.5, 8): 0.066,
    (256, 1.5, 64): 0.018,
    (256, 2.0, 8): 0.015,
    (256, 2.0, 64): 0.0022,
}


@dataclass(frozen=True)
class Comparison:
    """Microseconds a codeword at list 64. GNU Radio checks no CRC, so it makes more errors."""

    length: int
    microseconds: float
    avx2_microseconds: float | None  # None on a processor without AVX2
    gnuradio_microseconds: float
    gnuradio_error_rate: float

    def __str__(self) -> str:
        gnuradio = self.gnuradio_microseconds
        ours = {"urasdr": self.microseconds, "without AVX-512": self.avx2_microseconds}
        return (
            f"N = {self.length}, list {COMPARED_LIST_SIZE}: "
            f"GNU Radio {gnuradio:,.0f} µs (FER {self.gnuradio_error_rate:.2f})"
        ) + "".join(
            f"; {name} {us:.1f} µs, {gnuradio / us:.0f} times faster" for name, us in ours.items() if us
        )


def transmit(length: int, ebn0_db: float, count: int, seed: int = 0) -> tuple[PolarCode, Bits, Reals]:
    """A code for 100 + 11 bits, random bodies, and their LLRs after BPSK over AWGN."""
    code, rng = PolarCode(length, 100, 11), np.random.default_rng(seed)
    bodies = rng.integers(0, 2, (count, code.body_bits), dtype=np.uint8)
    variance = length / (2 * code.body_bits * 10 ** (ebn0_db / 10))
    noise = variance**0.5 * rng.standard_normal((count, length), np.float32)
    return code, bodies, (1 - 2 * code.encode(bodies).astype(np.float32) + noise) * (2 / variance)


def microseconds(length: int, list_size: int, batch: int = 32, known_bits: int = 0) -> float:
    """The time for each codeword: the median of calls on different batches."""
    code, bodies, llrs = transmit(length, EBN0_DB[length], 31 * batch)
    times = []
    for first in range(0, len(llrs), batch):
        arguments = llrs[first : first + batch], list_size, bodies[first : first + batch, :known_bits]
        start = time.thread_time()
        decode(code, *arguments)
        times.append(time.thread_time() - start)
    return 1e6 * median(times) / batch


def frame_error_rate(length: int, ebn0_db: float, list_size: int, errors: int = 1000) -> float:
    """The share of codewords that fail the CRC or give a wrong body, counted until `errors` have."""
    batch, batches, wrong = 1024, 0, 0
    while wrong < errors:
        code, bodies, llrs = transmit(length, ebn0_db, batch, seed=batches)
        decoded = decode(code, llrs, list_size)
        wrong += int(np.sum((decoded.bodies != bodies).any(axis=1) | ~decoded.passed))
        batches += 1
    return wrong / (batches * batch)


def _output(*command: str | Path, **environment: str) -> list[float]:
    root = Path(__file__).parents[1]
    printed = subprocess.check_output(command, env={**os.environ, **environment}, cwd=root, text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]


def _avx2_microseconds(length: int) -> float | None:
    if not get_host_cpu_features().get("avx2"):
        return None
    script = f"from benchmarks.polar import microseconds; print(microseconds({length}, {COMPARED_LIST_SIZE}))"
    return _output(sys.executable, "-c", script, **AVX2_ONLY)[0]


def _gnuradio(length: int) -> tuple[float, float]:
    """GNU Radio's microseconds a codeword, and its frame error rate."""
    code, bodies, llrs = transmit(length, EBN0_DB[length], 65536 // length)
    information = np.hstack([bodies, crc(bodies, code.crc_bits)])[:, np.argsort(code.information_positions)]
    frozen = np.setdiff1d(np.arange(length), code.information_positions)
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.npz")
        np.savez(problem, llrs=llrs, information=information, frozen=frozen, list_size=COMPARED_LIST_SIZE)
        seconds, error_rate = _output(GNURADIO_PYTHON, Path(__file__).with_name("polar_gnuradio.py"), problem)
    return 1e6 * seconds, error_rate


def has_gnuradio() -> bool:
    try:
        return not subprocess.call([GNURADIO_PYTHON, "-c", "import gnuradio.fec"], stderr=subprocess.DEVNULL)
    except OSError:
        return False


def compare(length: int, rounds: int = 5) -> Comparison:
    """Time the decoders in turns, and take each one's median. Needs GNU Radio: see `has_gnuradio`."""
    turns = [
        (microseconds(length, COMPARED_LIST_SIZE), _avx2_microseconds(length), *_gnuradio(length))
        for _ in range(rounds)
    ]
    ours, avx2, gnuradio, error_rate = zip(*turns, strict=True)
    return Comparison(length, median(ours), avx2[0] and median(avx2), median(gnuradio), median(error_rate))


def main() -> None:
    if has_gnuradio():
        for length in EBN0_DB:
            print(compare(length))
    else:
        print(f"No comparison: {GNURADIO_PYTHON} cannot import gnuradio. Install it, or set GNURADIO_PYTHON.")
    for length, known_bits in [(1024, 16), (256, 10)]:
        print(f"\nN = {length}, {known_bits} known bits")
        for list_size, batch in [(1, 35), (4, 8), (8, 4), (8, 32), (32, 4), (64, 4), (256, 4), (1024, 4)]:
            time_each = microseconds(length, list_size, batch, known_bits)
            print(f"  list {list_size:4}, batch {batch:2}: {time_each:6.1f} µs a codeword")
    print("\n   N  Eb/N0  list      FER   AFF3CT  ratio")
    for (length, ebn0_db, list_size), theirs in AFF3CT_ERROR_RATES.items():
        ours = frame_error_rate(length, ebn0_db, list_size)
        print(
            f"{length:4} {ebn0_db:6} {list_size:5} {ours:8.4f} {theirs:8.4f} {ours / theirs:6.2f}", flush=True
        )


if __name__ == "__main__":
    main()

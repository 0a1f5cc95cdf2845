"""The figures of docs/performance.md but for the soak, with their machine: `python -m benchmarks`.

It takes about 20 minutes, and wants a quiet machine and 5 GB of temporary space.
"""

import subprocess
import sys

import numpy  # noqa: F401  (loads BLAS)
from threadpoolctl import threadpool_info

from flowgraphs.profiling.measure import describe_machine
from txsim._support.intrinsics import HAS_AVX512

BENCHMARKS = (
    "polar",
    "receiver",
    "receiver growth",
    "real_time",
    "real_time --plot",
    "measuring",
    "simulator",
    "frontend time",
    "radios time",
    "dashboard",
    "captures",
    "stopping",
)


def main() -> None:
    blas = ", ".join(f"{each['internal_api']} for {each.get('architecture')}" for each in threadpool_info())
    print(f"{describe_machine()}, {'with' if HAS_AVX512 else 'without'} AVX-512; {blas}")
    for benchmark in BENCHMARKS:
        print(f"\n== {benchmark}", flush=True)
        subprocess.run([sys.executable, "-m", *f"benchmarks.{benchmark}".split()], check=True)


if __name__ == "__main__":
    main()

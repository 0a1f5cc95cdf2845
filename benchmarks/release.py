"""The joint receiver of this tree or of the last release, each in a process of its own.

Run as a script, this is that process. It uses only what the release already had.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

RELEASE = "d81e6fc"  # 1.0.0
THIS_TREE = Path(__file__).parents[1]
WITHOUT_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


@contextmanager
def release_tree() -> Iterator[Path]:
    """The release's source, from git, in a temporary folder."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=THIS_TREE, capture_output=True, check=True)
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


class Answer(NamedTuple):
    """What a `ReceiverProcess` found, and what that cost."""

    value: Any
    seconds: float  # of CPU time


class ReceiverProcess:
    """Runs the functions below in a tree. Its first request compiles the kernels, as on a first run."""

    def __init__(self, tree: Path, environment: dict[str, str]) -> None:
        self._cache = TemporaryDirectory()
        settings = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": self._cache.name, "OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", __file__],
            env=os.environ | settings | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def send(self, function: str, *arguments: object) -> None:
        pickle.dump((function, arguments), self._process.stdin)
        self._process.stdin.flush()

    def receive(self) -> Answer:
        return Answer(*pickle.load(self._process.stdout))

    def call(self, function: str, *arguments: object) -> Answer:
        self.send(function, *arguments)
        return self.receive()

    def close(self) -> None:
        self._process.communicate()
        self._cache.cleanup()


def _serve() -> None:
    import gc

    import numpy as np

    from rxchain import JointReceiver
    from rxchain.polar import decoder
    from txsim import PRESETS

    kept: dict[str, Any] = {}

    def warm_up() -> None:
        JointReceiver(PRESETS["long"].waveform).warm_up()
        # As a real-time graph does: no full collections, and no fresh pages for each slot.
        gc.freeze()
        np.empty(24 << 20, np.uint8)

    def keep(preset: str, frames: Any) -> None:
        kept.update(receiver=JointReceiver(PRESETS[preset].waveform), frames=frames)

    def decode(first: int, stop: int) -> list[list[str]]:
        results = (map(kept["receiver"].decode_slot, slots) for slots in kept["frames"][first:stop])
        return [[payload for result in frame for payload in result.payloads] for frame in results]

    def peak_bytes(first: int, stop: int) -> int:
        if hasattr(
            decoder, "_workspace"
        ):  # the release keeps it between calls, where it would not be counted
            decoder._workspace.cache_clear()
        tracemalloc.start()
        decode(first, stop)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    def three_products(count: int, users: int) -> None:
        """What any such receiver needs for each slot: combine, fit and subtract."""
        slots, data_start = kept["frames"][0], kept["receiver"].waveform.data_start
        signals, channels = slots[0].T[:users].copy(), slots[0, :users].copy()
        for slot in count * list(slots):
            np.matmul(channels, slot[data_start:].T)
            np.matmul(signals, slot)
            np.matmul(signals.T, channels)

    functions: dict[str, Any] = {
        each.__name__: each for each in (warm_up, keep, decode, peak_bytes, three_products)
    }
    while sys.stdin.buffer.peek(1):
        function, arguments = pickle.load(sys.stdin.buffer)
        start = time.thread_time()
        value = functions[function](*arguments)
        pickle.dump((value, time.thread_time() - start), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()

"""The counts of every frame that an unfinished sweep has run, so that it resumes where it stopped."""

import fcntl
import json
from collections import defaultdict
from pathlib import Path
from typing import Self

from flowgraphs.sweeps.tally import FrameCounts
from txsim._support.errors import InputError

VERSION = 1
_HEADER = {"format": "urasdr sweep journal", "version": VERSION}


class Journal:
    """An append-only file of JSON lines. Holding it keeps a second sweep away from the same results."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._frames: dict[str, dict[int, FrameCounts]] = defaultdict(dict)

    def __enter__(self) -> Self:
        try:
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}. Choose another --out") from None
        try:
            self._lock_and_load()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None or not any(self._frames.values()):
            self._path.unlink(missing_ok=True)
        self._file.close()

    def frames(self, experiment_key: str) -> dict[int, FrameCounts]:
        """The counts of an experiment so far, by frame number."""
        return self._frames[experiment_key]

    def add(self, experiment_key: str, frames: dict[int, FrameCounts]) -> None:
        self._append({"trial": experiment_key, "frames": frames})
        self._frames[experiment_key] |= frames

    def _append(self, entry: dict[str, object]) -> None:
        self._file.write(json.dumps(entry, separators=(",", ":")).encode() + b"\n")

    def _lock_and_load(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another sweep is writing {self._path}: wait for it, or choose another --out"
            ) from None
        self._file.seek(0)
        content = self._file.read()
        if not content:
            return self._append(_HEADER)
        *lines, torn = content.split(b"\n")
        try:
            self._read(lines)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{self._path} is not a sweep's journal: remove it, or choose another --out"
            ) from None
        self._file.truncate(len(content) - len(torn))
        return None

    def _read(self, lines: list[bytes]) -> None:
        header = json.loads(lines[0])
        if header != _HEADER | {"version": header["version"]}:
            raise ValueError(header)
        if header["version"] != VERSION:
            raise InputError(f"{self._path} has version {header['version']}, not {VERSION}: upgrade urasdr")
        for entry in map(json.loads, lines[1:]):
            for frame, counts in entry["frames"].items():
                self._frames[entry["trial"]][int(frame)] = FrameCounts(*map(int, counts))

"""Saves each message's channel estimate in a NumPy archive, in memory that does not grow with the run."""

import os
import tempfile
import threading
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from blocks.messages import offsets_of
from blocks.packets import DecodedSlot
from blocks.runtime import Sink
from txsim._support.errors import InputError

ESTIMATES_VERSION = 1
_BYTES_AT_ONCE = 4 << 20


class EstimatesSink(Sink):
    """Writes an `.npz` file whose arrays have a row for each message, in the order of the messages.

    They are `channel`, `frame`, `slot`, `sample`, `payload`, `snr_db`, `carrier_offset` and `timing_offset`.
    The loop must be connected with `estimates=True`. Rows wait in a temporary file beside the archive, which
    is written at the end, after an interrupt or a failure too.
    """

    accepts = (DecodedSlot,)

    def __init__(self, path: Path | str) -> None:
        self._path = Path(os.path.realpath(path))
        if str(path) == "-" or (self._path.exists() and not self._path.is_file()):
            raise InputError(
                f"the estimates cannot go to {path}: give the name of a file, such as estimates.npz"
            )
        self._spool: IO[bytes] | None = None
        self._row: np.dtype | None = None  # known from the first message
        self._lock = threading.Lock()

    def work(self, packet: DecodedSlot) -> None:
        spool = self._opened()
        if not packet.payloads:
            return
        if packet.channels is None or len(packet.channels) != len(packet.payloads):
            raise InputError(
                "a slot came without a channel estimate for each message: connect the loop with "
                "estimates=True, and let any block after it keep `channels` in step with `payloads`"
            )
        self._row = self._row or _row_type(len(packet.payloads[0]), packet.channels.shape[1])
        rows, position = np.empty(len(packet.payloads), self._row), packet.position
        rows["frame"], rows["slot"], rows["sample"] = position.frame, position.slot, position.sample
        rows["channel"], rows["payload"], rows["snr_db"] = packet.channels, packet.payloads, packet.snr_db
        rows["carrier_offset"], rows["timing_offset"] = np.transpose(offsets_of(packet) or [(np.nan, np.nan)])
        spool.write(rows.tobytes())

    def flush(self) -> None:
        self._opened()

    def close(self) -> None:
        """An interrupted graph does not wait for a long archive. A second call does."""
        with self._lock:
            spool, self._spool = self._spool, None
            if spool:
                with spool:
                    _save(self._path, spool, self._row or _row_type(1, 0))

    def _opened(self) -> IO[bytes]:
        self._spool = self._spool or tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
        return self._spool


def _row_type(digits: int, antennas: int) -> np.dtype:
    return np.dtype(
        [
            ("channel", "<c8", (antennas,)),
            *((name, "<i8") for name in ("frame", "slot", "sample")),
            ("payload", f"<U{digits}"),
            *((name, "<f4") for name in ("snr_db", "carrier_offset", "timing_offset")),
        ]
    )


def _save(path: Path, spool: IO[bytes], row: np.dtype) -> None:
    """An older file is replaced only by a whole one."""
    count, unfinished = spool.tell() // row.itemsize, path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with zipfile.ZipFile(unfinished, "w") as archive:
            with archive.open("version.npy", "w") as member:
                np.save(member, ESTIMATES_VERSION)
            for name in row.names or ():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _copy_column(spool, row, name, count, member)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _copy_column(spool: IO[bytes], row: np.dtype, name: str, count: int, member: IO[bytes]) -> None:
    header = {"descr": row[name].base.str, "fortran_order": False, "shape": (count, *row[name].shape)}
    npy.write_array_header_1_0(member, header)
    spool.seek(0)
    step = 1 + _BYTES_AT_ONCE // row.itemsize
    for first in range(0, count, step):
        data = spool.read(min(step, count - first) * row.itemsize)
        member.write(np.frombuffer(data, row)[name].tobytes())

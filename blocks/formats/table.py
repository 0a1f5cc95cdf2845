"""The formats that describe themselves. A new one is a module, and a row here. Other files are raw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from blocks.formats import file_meta, kraken, wav
from blocks.formats.arrays import hdf5, matlab, npy
from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.reading.storage import File
from blocks.formats.sigmf import archives, sets

HEAD_BYTES = 4096 + 8  # HDF5 may begin behind a block of the user's


@dataclass(frozen=True)
class Format:
    """How to tell a format's files, and how to open one."""

    name: str
    open: Callable[[File, CaptureOptions], Capture]
    begins: Callable[[bytes], bool] = lambda head: False  # tells it by a file's first bytes
    named: Callable[[Path], bool] = lambda path: False  # or by its name, or by a file beside it
    extensions: tuple[str, ...] = ()  # a file with one of these is not taken for raw samples
    open_all: Callable[[Sequence[File]], Capture] | None = None  # if several files only make sense together


# The first row that fits is taken.
FORMATS = (
    Format("SigMF", sets.open_pair, named=sets.is_pair),
    Format("SigMF collection", sets.open_collection, named=sets.is_collection),
    Format("File Meta Sink", file_meta.open_file_meta, file_meta.is_inline, named=file_meta.is_detached),
    Format("NumPy", npy.open_npy, npy.is_npy, extensions=(".npy",)),
    Format("MATLAB v7.3", hdf5.open_matlab_hdf5, hdf5.is_matlab_hdf5),
    Format("MATLAB", matlab.open_matlab, matlab.is_matlab, extensions=(".mat",)),
    Format("HDF5", hdf5.open_hdf5, hdf5.is_hdf5, extensions=(".h5", ".hdf5")),
    Format("WAV", wav.open_wav, wav.is_wav, extensions=(".wav",)),
    Format("KrakenSDR", kraken.open_one, kraken.is_kraken, extensions=(".iqf",), open_all=kraken.open_all),
    Format("SigMF archive", sets.open_archive, archives.is_archive, extensions=(".sigmf",)),
    Format("SigMF", sets.open_by_dataset, named=sets.is_dataset),
)


def format_of(file: File) -> Format | None:
    head = file.read(0, HEAD_BYTES)
    return next((row for row in FORMATS if row.named(Path(file.name)) or row.begins(head)), None)


def announced_by(head: bytes) -> str | None:
    """The name of the format that begins with these bytes."""
    return next((row.name for row in FORMATS if row.begins(head)), None)

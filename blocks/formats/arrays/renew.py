"""The RENEW Sounder's HDF5 datasets, shaped (frame, cell, slot, antenna, 2 × samples)."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from blocks.formats.capture import Capture, CaptureOptions, Gap, cut_off
from blocks.formats.reading.limits import MAX_SEGMENTS, check_antennas, check_count, check_unpacked_size
from blocks.formats.reading.readers import EndToEnd, Excerpt, Framed, Reader, SideBySide
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Storage
from txsim._support.errors import InputError

_DATASETS = ("Data/UplinkData", "Data/Pilot_Samples", "Data/Noise_Samples")  # the first is the default
_ANTENNA_AXIS = 3


def renew_dataset(datasets: dict[str, Any], options: CaptureOptions) -> str | None:
    """The name of the dataset to read, if it is one of the Sounder's."""
    if options.antenna_axis not in (None, _ANTENNA_AXIS):
        return None
    wanted = options.variable and options.variable.strip("/").replace(".", "/")
    for name in _DATASETS:
        if wanted in (None, name) and name in datasets:
            dataset = datasets[name]
            if (
                dataset.ndim == 5
                and dataset.size
                and dataset.shape[-1] % 2 == 0
                and dataset.dtype.kind in "fi"
            ):
                return name
    return None


def open_renew(file: Storage, name: str, dataset: Any, open_values: Callable[[], Reader]) -> Capture:
    """Cells are further antennas, and the slots stand end to end. Unwritten frames are left out."""
    _, cells, slots, antennas, numbers = dataset.shape
    check_antennas(cells * antennas, file.name)
    values, length = open_values(), numbers // 2
    cell_values = slots * antennas * length
    written = _written_frames(file, dataset, values, cells * cell_values)
    if not written:
        raise InputError(f"{file.name} holds only zeros in {name}: the recorder wrote no frame there")

    def cell(number: int) -> Reader:
        runs = [Excerpt(values, (frame * cells + number) * cell_values, cell_values) for frame in written]
        return Framed(EndToEnd(runs), antennas, length)

    return Capture(
        kind=f"RENEW Sounder recording, {len(written):,} frames of {name}",
        sample_format=SampleFormat(dataset.dtype).name,
        reader=SideBySide([cell(number) for number in range(cells)]),
        sample_rate=_attribute(dataset.parent, "RATE"),
        frequency=_attribute(dataset.parent, "FREQ"),
        gaps=[
            Gap(stored * slots * length, (after - before - 1) * slots * length)
            for stored, (before, after) in enumerate(pairwise(written), start=1)
            if after > before + 1
        ],
        warnings=[cut_off(file.name, "inside its samples")] if values.length < dataset.size // 2 else [],
    )


def _written_frames(file: Storage, dataset: Any, values: Reader, frame_values: int) -> list[int]:
    """The recorder allots frames by the thousand and never trims them. The unwritten ones read as zeros."""
    frames = values.length // frame_values
    check_count(len(dataset), MAX_SEGMENTS, "frames", file.name)
    stored = [frame for frame in _allocated_frames(dataset) if frame < frames]
    check_unpacked_size(len(stored) * frame_values * 2 * dataset.dtype.itemsize, file.size, file.name)
    step = dataset.shape[-1] // 2

    def is_written(first: int) -> bool:
        return any(values.read(at, step).any() for at in range(first, first + frame_values, step))

    return [frame for frame in stored if is_written(frame * frame_values)]


def _allocated_frames(dataset: Any) -> Iterable[int]:
    """A frame with no chunk in the file need not be read."""
    firsts: set[int] = set()
    try:
        dataset.id.chunk_iter(lambda chunk: firsts.add(chunk.chunk_offset[0]))
    except (AttributeError, RuntimeError, OSError):  # an old HDF5, no chunks, or a damaged list of them
        return range(len(dataset))
    return (frame for first in sorted(firsts) for frame in range(first, first + dataset.chunks[0]))


def _attribute(group: Any, key: str) -> float | None:
    values = np.ravel(group.attrs.get(key, ()))
    return (
        float(values[0]) if values.size and values.dtype.kind in "fiu" and 0 < values[0] < math.inf else None
    )

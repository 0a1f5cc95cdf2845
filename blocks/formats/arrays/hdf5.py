"""HDF5 files, which include MATLAB's v7.3 and RENEW's. Only what is stored in the file itself is read."""

import contextlib
import io
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from blocks.formats.arrays.matlab import is_matlab
from blocks.formats.arrays.renew import open_renew, renew_dataset
from blocks.formats.arrays.stored import StoredArray, component_of, contiguous_values, open_array
from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.reading.limits import (
    MAX_ENTRIES,
    MAX_HDF5_CHUNK_BYTES,
    MAX_NESTING,
    check_count,
    check_unpacked_size,
)
from blocks.formats.reading.readers import Reader
from blocks.formats.reading.sample_formats import to_full_scale
from blocks.formats.reading.storage import File, window
from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError

_MAGIC = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)  # how h5py reports it
_SPARE_CACHE_BYTES = 16 << 20


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096))


def is_matlab_hdf5(head: bytes) -> bool:
    return (is_matlab(head) or head.startswith(b"MATLAB")) and head.startswith(_MAGIC, 512)


def open_matlab_hdf5(file: File, options: CaptureOptions) -> Capture:
    return open_hdf5(file, options, matlab=True)


def open_hdf5(file: File, options: CaptureOptions, *, matlab: bool = False) -> Capture:
    try:
        with _open(file) as root:
            datasets = dict(_datasets(root, file.name))
            if name := renew_dataset(datasets, options):
                dataset = datasets[name]
                return open_renew(file, name, dataset, partial(_values, file, name, dataset, dataset.dtype))
            arrays = [array for item in datasets.items() if (array := _describe(file, *item, matlab))]
            return open_array(arrays, options, "MATLAB v7.3 file" if matlab else "HDF5 file", file.name)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{file.name} is cut off or damaged ({error!s:.120}): save or copy it again"
        ) from None


def _open(file: File, **settings: Any) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{file.name} is HDF5, which needs h5py: pip install 'urasdr[hdf5]'") from None
    try:
        return h5py.File(file.path, "r", locking=False, **settings)
    except OSError:
        return h5py.File(_Endless(file), "r", **settings)


class _Endless(io.RawIOBase):
    """HDF5 refuses a file that is shorter than it says. This one hides its end until a read meets it."""

    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, 1 << 60)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        if self._file.read_into(self._position, view) < len(view):
            raise OSError("it ends early")
        self._position += len(view)
        return len(view)


def _datasets(root: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Follows hard links only, since the others may lead to another file."""
    import h5py

    groups, seen, links = [("", root)], {root.id}, 0
    while groups:
        prefix, group = groups.pop()
        links += len(group)
        check_count(links, MAX_ENTRIES, "groups and datasets", name)
        if prefix.count("/") > MAX_NESTING:
            raise InputError(f"{name} has groups more than {MAX_NESTING} deep, which is the limit")
        for key in group:
            with contextlib.suppress(*_DAMAGE):  # the rest of a cut-off file may still be good
                if (
                    isinstance(group.get(key, getlink=True), h5py.HardLink)
                    and (item := group[key]).id not in seen
                ):
                    seen.add(item.id)
                    if isinstance(item, h5py.Group):
                        groups.append((f"{prefix}{key}/", item))
                    elif isinstance(item, h5py.Dataset):
                        yield prefix + key, item


def _describe(file: File, name: str, dataset: Any, matlab: bool) -> StoredArray | None:
    if not dataset.shape or (found := component_of(dataset.dtype)) is None or name.startswith("#"):
        return None
    component, is_complex = found

    def values() -> Reader:
        reader = _values(file, name, dataset, component, split=matlab and not is_complex)
        if isinstance(reader, _ChunkedValues):
            check_unpacked_size(math.prod(dataset.shape) * dataset.dtype.itemsize, file.size, file.name)
        return reader

    return StoredArray(
        name=name,
        shape=dataset.shape[::-1] if matlab else dataset.shape,
        component=component,
        is_complex=is_complex,
        column_major=matlab,
        values=values,
    )


def _values(file: File, name: str, dataset: Any, component: np.dtype[Any], split: bool = False) -> Reader:
    import h5py

    if dataset.external or dataset.is_virtual:
        raise InputError(
            f"{file.name} keeps {name!r:.80} in other files: name those, or copy it in with h5repack"
        )
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    plain_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if plain_type and dataset.id.get_storage_size() and (offset := dataset.id.get_offset()) is not None:
        return contiguous_values(window(file, offset, size), dataset.shape, component, split=split)
    values = _ChunkedValues(file, name, dataset, component, split)
    if not len(values.read(0, 1)):
        raise InputError(
            f"{file.name} is cut off, or {name!r:.80} is compressed with a filter that h5py lacks: "
            "copy it again, or store it plain with h5repack -f NONE"
        )
    return values


class _ChunkedValues(Reader):
    """A dataset's complex values in storage order, read through h5py."""

    antennas = 1

    def __init__(self, file: File, name: str, dataset: Any, component: np.dtype[Any], split: bool) -> None:
        self._file, self._name, self._component, self._split = file, name, component, split
        self._shape: tuple[int, ...] = dataset.shape
        self._elements_per_value = 2 if dataset.dtype == component and not split else 1
        self.length = math.prod(self._shape) * dataset.dtype.itemsize // (2 * component.itemsize)
        # The cache holds the chunks that one moment touches: one along the longest axis, all along the rest.
        chunks = dataset.chunks or (1,) * dataset.ndim
        longest = int(np.argmax(self._shape))
        spans = [
            chunk if axis == longest else max(chunk, self._shape[axis]) for axis, chunk in enumerate(chunks)
        ]
        self._cache_bytes = min(MAX_HDF5_CHUNK_BYTES, 2 * math.prod(spans) * dataset.dtype.itemsize)
        if math.prod(chunks) * dataset.dtype.itemsize > MAX_HDF5_CHUNK_BYTES:
            raise InputError(
                f"{file.name} has chunks above the limit of {MAX_HDF5_CHUNK_BYTES >> 20} MiB: "
                "give it smaller ones with h5repack"
            )

    def read(self, start: int, count: int) -> Complexes:
        if self._split:
            planes = [self._numbers(first, first + count) for first in (start, self.length + start)]
            numbers = np.stack([plane[: min(map(len, planes))] for plane in planes], axis=1).ravel()
        else:
            numbers = self._numbers(
                start * self._elements_per_value, (start + count) * self._elements_per_value
            )
        return numbers[: len(numbers) // 2 * 2].view(np.complex64).reshape(-1, 1)

    def _numbers(self, start: int, stop: int) -> Reals:
        """Of the elements in a range, as far as they can be read."""
        try:
            parts = [self._dataset[slab].ravel() for slab in _slabs(self._shape, start, stop)]
            return np.concatenate([to_full_scale(part.view(self._component)) for part in parts])
        except _DAMAGE:
            if stop - start <= 1:
                return np.empty(0, np.float32)
        middle = (start + stop) // 2
        first = self._numbers(start, middle)
        whole = len(first) == (middle - start) * (1 if self._split else 2 // self._elements_per_value)
        return np.concatenate([first, self._numbers(middle, stop)]) if whole else first

    @cached_property
    def _dataset(self) -> Any:
        return _open(self._file, rdcc_nbytes=self._cache_bytes + _SPARE_CACHE_BYTES, rdcc_nslots=10_007)[
            self._name
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_dataset"}


def _slabs(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[int | slice, ...]]:
    """The few rectangular selections that make up a range of an array's elements in C order."""
    row = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, row)
        if within or stop - start < row:
            count = min(row - within, stop - start)
            yield from ((index, *inner) for inner in _slabs(shape[1:], within, within + count))
        else:
            count = (stop - start) // row * row
            yield (slice(index, index + count // row),)
        start += count

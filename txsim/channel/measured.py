"""Channels that were measured or drawn elsewhere: vectors, and paths as Sionna gives them."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np

from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.errors import InputError
from txsim._support.text import unreadable
from txsim.channel.noise import random_phasors
from txsim.channel.paths import MAX_DELAY, Fading, Paths
from txsim.channel.tables import pair_columns, read_table
from txsim.pulse import USUAL_SYMBOL_RATE

MAX_FILE_BYTES = 256 << 20

_Content = TypeVar("_Content")


class HeldArrays:
    """Arrays in place of a file. They compare by content, so a frozen dataclass can hold them."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = arrays
        self.digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldArrays) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"array {self.arrays[0].shape} {self.digest[:16]}"

    def __deepcopy__(self, memo: object) -> Self:
        return self


@dataclass(frozen=True)
class SionnaPaths(Fading):
    """Gives each user the paths of one link from Sionna's uplink `a` and `tau`, at a random phase.

    `file` is an .npz that holds both; `from_arrays` takes them from Python. Delays count from each link's
    first path. All links are scaled together to unit mean power, or under `power_control` each on its own.
    """

    file: str | HeldArrays
    symbol_rate: float = USUAL_SYMBOL_RATE  # in hertz; it turns seconds into symbols
    power_control: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.file, HeldArrays):
            object.__setattr__(self, "file", os.fspath(self.file))
        if not 0 < self.symbol_rate < np.inf:
            raise InputError(f"the symbol rate must be positive and finite, not {self.symbol_rate}")
        if (longest := self.links[1].max() * self.symbol_rate) > MAX_DELAY:
            raise InputError(
                f"a path is {longest:.3g} symbols late, and the limit is {MAX_DELAY}: "
                "is tau in seconds, and is the symbol rate right?"
            )

    @classmethod
    def from_arrays(
        cls, a: Any, tau: Any, symbol_rate: float = USUAL_SYMBOL_RATE, power_control: bool = False
    ) -> Self:
        """From NumPy arrays, or tensors on the CPU."""
        return cls(HeldArrays(*_links(a, tau)), symbol_rate, power_control)

    @property
    def links(self) -> tuple[Complexes, Reals]:
        """The gains (links, paths, antennas), and the delays (links, paths) in seconds."""
        return self.file.arrays if isinstance(self.file, HeldArrays) else _read(self.file, _read_links)

    def draw(self, users: int, antennas: int, random: np.random.Generator) -> Paths:
        gains, delays = self.links
        rows = draw_rows(len(gains), users, random)
        gains = gains[rows] * random_phasors(random, (users, 1, 1))
        if self.power_control:
            gains /= np.sqrt(_powers(gains))[:, None, None]
        return Paths(gains, delays[rows] * self.symbol_rate)


def draw_rows(count: int, users: int, random: np.random.Generator) -> Indices:
    """Two users share a row only when there are more users than rows."""
    return np.resize(random.choice(count, min(users, count), False), users)


def hold_vectors(vectors: Any) -> HeldArrays:
    """An array of channel vectors (count, antennas), checked and scaled as a file's would be."""
    return HeldArrays(_normalised(_numbers(vectors, "the channel vectors"), "the array of vectors"))


def read_vectors(source: str | HeldArrays, paired: bool = False) -> Complexes:
    """Channel vectors (count, antennas) from a .npy or a text file, scaled together to unit mean power.

    `paired` reads the columns as real part, imaginary part, real part and so on.
    """
    vectors = source.arrays[0] if isinstance(source, HeldArrays) else _read(source, _read_vectors, paired)
    return _paired(vectors, str(source)) if paired and isinstance(source, HeldArrays) else vectors


def _read(path: str, reader: Callable[..., _Content], *options: bool) -> _Content:
    try:
        status = os.stat(path)
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 20} MiB: keep fewer channels")
        return reader(path, (status.st_ino, status.st_mtime_ns, status.st_size), *options)
    except OSError as error:
        raise unreadable(path, error) from None


@lru_cache(maxsize=1)
def _read_vectors(path: str, _revision: tuple[int, ...], paired: bool) -> Complexes:
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    vectors = _read_npy(path) if is_npy else read_table(path, paired)
    return _paired(_normalised(vectors, path), path) if paired and is_npy else _normalised(vectors, path)


def _read_npy(path: str) -> Complexes:
    try:
        # Mapped, so that a header cannot ask for more memory than the file has bytes.
        return np.load(path, mmap_mode="r").astype(complex, casting="same_kind")
    except Exception:  # NumPy's header parser raises many kinds
        raise InputError(
            f"{path} is damaged or holds no numbers: save a complex array with numpy.save"
        ) from None


def _paired(vectors: Complexes, name: str) -> Complexes:
    return _normalised(pair_columns(vectors, name), name)


def _normalised(vectors: Complexes, name: str) -> Complexes:
    if vectors.ndim != 2 or not vectors.size:
        raise InputError(f"{name} must hold an array of shape (vectors, antennas), not {vectors.shape}")
    with np.errstate(over="ignore"):
        power = np.mean(np.abs(vectors) ** 2)
    if not 0 < power < np.inf:
        raise InputError(f"{name}: the channel vectors must be finite, and not all zero")
    return (vectors / np.sqrt(power)).astype(np.complex64)


@lru_cache(maxsize=1)
def _read_links(path: str, _revision: tuple[int, ...]) -> tuple[Complexes, Reals]:
    try:
        with np.load(path) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"it unpacks to over {MAX_FILE_BYTES >> 20} MiB: keep fewer channels")
            return _links(arrays["a"], arrays["tau"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError:
        raise
    except Exception:  # NumPy's and zipfile's parsers raise many kinds
        raise InputError(
            f"{path} is damaged, or lacks `a` or `tau`: save it with numpy.savez(file, a=a, tau=tau)"
        ) from None


def _links(a: Any, tau: Any) -> tuple[Complexes, Reals]:
    """Each pair of a receiver and a transmitting antenna is a link. Only the first time step is used."""
    gains, delays = _numbers(a, "a"), _numbers(tau, "tau").real
    shapes = f"{gains.shape} and {delays.shape}"
    if gains.ndim == 6:  # the ray tracer has no batches
        gains, delays = gains[None], delays[None]
    if delays.ndim == 4:  # one delay for all antennas
        delays = delays[:, :, None, :, None]
    if (
        gains.ndim != 7
        or not gains.size
        or delays.ndim != 6
        or any(size not in (1, full) for size, full in zip(delays.shape, gains.shape, strict=False))
    ):
        raise InputError(
            "a must have the shape ([batch,] rx, rx antennas, tx, tx antennas, paths, time steps), "
            f"and tau ([batch,] rx, tx, paths), not {shapes}"
        )
    gains, delays = (
        np.moveaxis(part, 2, -1).reshape(-1, gains.shape[5], gains.shape[2])
        for part in np.broadcast_arrays(gains[..., 0], delays)
    )
    delays = delays.max(axis=2)
    if not (np.isfinite(gains).all() and np.isfinite(delays).all()):
        raise InputError("a and tau must be finite")
    # The ray tracer pads with paths of no gain and a delay of −1, and some of its links have no path at all.
    present = gains.any(axis=2) & (delays >= 0)
    if not (kept := present.any(axis=1)).any():
        raise InputError("a holds no path: all of its gains are zero")
    gains, delays, present = gains[kept], delays[kept], present[kept]
    first = delays.min(axis=1, keepdims=True, initial=np.inf, where=present)
    gains = gains * present[:, :, None]
    return (gains / np.sqrt(_powers(gains).mean())).astype(np.complex64), (delays - first) * present


def _powers(gains: Complexes) -> Reals:
    """Of each link, at one antenna."""
    return (np.abs(gains) ** 2).sum(axis=1).mean(axis=1)


def _numbers(values: Any, name: str) -> Complexes:
    try:
        return np.asarray(values).astype(complex, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None

"""The most that a file or a peer may ask of us. Each is checked before the memory is spent."""

from txsim._support.errors import InputError
from txsim.channel.model import MAX_ANTENNAS

MAX_METADATA_BYTES = 32 << 20
MAX_NESTING = 32  # of JSON values, of PMTs, and of groups and structs in HDF5 and MATLAB files
MAX_ENTRIES = 10_000  # files in an archive, arrays in a file, chunks in a WAV file
MAX_PMT_VALUES = 50_000  # in one header
MAX_SEGMENTS = 1_000_000  # File Meta Sink segments and KrakenSDR frames
MAX_STREAM_INDEX = 1 << 50  # the front end counts in floats
MAX_MESSAGE_BYTES = 16 << 20  # from a live stream
MAX_UNPACKED_BYTES = 64 << 30
MAX_EXPANSION = 200  # radio noise hardly compresses, so what unpacks further is no recording
FREE_EXPANSION_BYTES = 256 << 20  # below this size, any ratio is harmless
MAX_HDF5_CHUNK_BYTES = 256 << 20  # chunks are unpacked whole


def check_antennas(count: int, name: str) -> None:
    if not 1 <= count <= MAX_ANTENNAS:
        raise InputError(f"{name}: the number of antennas must be from 1 to {MAX_ANTENNAS}, not {count}")


def check_unpacked_size(unpacked: int, packed: int, name: str) -> None:
    if unpacked > min(MAX_UNPACKED_BYTES, max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed)):
        raise InputError(
            f"{name} would unpack to {unpacked:,} bytes, and the limit is {MAX_UNPACKED_BYTES >> 30} GiB or "
            f"{MAX_EXPANSION} times its size: if you trust it, store it without compression"
        )


def check_count(count: int, most: int, what: str, name: str) -> None:
    if count > most:
        raise InputError(f"{name} has more than {most:,} {what}, which is the limit: split it")

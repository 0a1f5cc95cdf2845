"""Tar and zip archives as folders. Nothing is extracted, and links are never followed."""

import posixpath
import struct
import tarfile
import zipfile
from typing import Any, Literal, cast

from blocks.formats.capture import cut_off
from blocks.formats.reading.limits import MAX_ENTRIES, MAX_UNPACKED_BYTES, check_count, check_unpacked_size
from blocks.formats.reading.storage import Cursor, Storage, window
from blocks.formats.reading.unpacking import Method, Spooled, Unpacked
from blocks.formats.sigmf.folders import COLLECTION, Folder
from txsim._support.errors import InputError

_TAR_BLOCK = 512
_TAR_HEADER_BYTES = 1 << 14
_ZIP_DIRECTORY_BYTES = 4 << 20
_ZIP_ENTRY = struct.Struct("<26xHH")


class Archive(Folder):
    def __init__(self, name: str, members: dict[str, Storage], warnings: list[str]) -> None:
        self.name, self.warnings = name, warnings
        # macOS adds a hidden twin of each file.
        self.members = {
            _plain(inner): member
            for inner, member in members.items()
            if not posixpath.basename(inner).startswith("._")
        }

    def find(self, name: str) -> Storage | None:
        return self.members.get(_plain(name))


def _plain(name: str) -> str:
    stem, extension = posixpath.splitext(posixpath.normpath(name))
    return stem + extension.lower()


def is_archive(head: bytes) -> bool:
    return _packing(head) is not None


def read_archive(file: Storage) -> Archive:
    packing = _packing(file.read(0, _TAR_BLOCK))
    return _open_zip(file) if packing == "zip" else _open_tar(file, None if packing == "tar" else packing)


def _packing(head: bytes) -> Literal["tar", "zip", "xz", "gzip"] | None:
    if head.startswith(b"ustar", 257):
        return "tar"
    if head.startswith(b"PK\x03\x04"):
        return "zip"
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz"
    is_gzip = head.startswith(b"\x1f\x8b\x08") and head[3:4] < b"\x20" and head[8:9] in b"\0\2\4"
    return "gzip" if is_gzip else None


def _open_tar(file: Storage, method: Method | None) -> Archive:
    storage = Unpacked(file, method, 2 * MAX_UNPACKED_BYTES) if method else file
    entries: list[tarfile.TarInfo] = []
    try:
        with tarfile.open(fileobj=cast(Any, Cursor(storage, _TAR_HEADER_BYTES)), mode="r:") as archive:
            for entry in archive:
                check_count(len(entries) + 1, MAX_ENTRIES, "files", file.name)
                if method:
                    check_unpacked_size(entry.offset_data + entry.size, file.size, file.name)
                entries.append(entry)
    except InputError:
        raise
    except (tarfile.TarError, ValueError, IndexError, OSError, RecursionError):
        pass  # what came before the damage is still good
    if not entries:
        raise InputError(
            f"{file.name} is not a SigMF archive, or is damaged: unpack it, and name what it holds"
        )
    whole = all(entry.offset_data + entry.size <= storage.size for entry in entries)
    if method == "xz" and any(entry.name.endswith(COLLECTION) for entry in entries):
        storage = Spooled(window(storage, 0, entries[-1].offset_data + entries[-1].size))
    members = {
        entry.name: window(storage, entry.offset_data, entry.size, _member_name(file, entry.name))
        for entry in entries
        if entry.isreg() and not entry.issparse() and entry.size >= 0
    }
    return Archive(file.name, members, [] if whole else [cut_off(file.name, "inside its last file")])


def _open_zip(file: Storage) -> Archive:
    try:
        with zipfile.ZipFile(cast(Any, Cursor(file, _ZIP_DIRECTORY_BYTES))) as archive:
            entries = archive.infolist()
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError, struct.error):
        raise InputError(
            f"{file.name} is cut off or damaged, and has lost its list of files: repair it with zip -FF"
        ) from None
    check_count(len(entries), MAX_ENTRIES, "files", file.name)
    if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
        check_unpacked_size(sum(entry.file_size for entry in entries), file.size, file.name)
    return Archive(file.name, {e.filename: _zip_member(file, e) for e in entries if e.file_size}, [])


def _zip_member(file: Storage, entry: zipfile.ZipInfo) -> Storage:
    name = _member_name(file, entry.filename)
    if entry.flag_bits & 1 or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            f"{name} is encrypted, or compressed with other than deflate: unpack the archive first"
        )
    header = file.read(entry.header_offset, _ZIP_ENTRY.size) if entry.header_offset >= 0 else b""
    if len(header) < _ZIP_ENTRY.size or not header.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is not where the archive's list says: repair the archive with zip -FF")
    offset = entry.header_offset + _ZIP_ENTRY.size + sum(_ZIP_ENTRY.unpack(header))
    packed = window(file, offset, entry.compress_size, name)
    return (
        packed if entry.compress_type == zipfile.ZIP_STORED else Unpacked(packed, "deflate", entry.file_size)
    )


def _member_name(file: Storage, inner: str) -> str:
    return f"{inner!r:.120} in {file.name}"

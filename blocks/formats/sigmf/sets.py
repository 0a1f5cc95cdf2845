"""SigMF in its three shapes: a pair of files, a collection of them, and an archive of either."""

import contextlib
import hashlib
import posixpath
from pathlib import Path

from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.combining import combine
from blocks.formats.reading.fields import Fields
from blocks.formats.reading.limits import MAX_ANTENNAS, check_count
from blocks.formats.reading.storage import File, Storage, beside
from blocks.formats.sigmf.archives import Archive, read_archive
from blocks.formats.sigmf.folders import COLLECTION, META, DiskFolder, Folder
from blocks.formats.sigmf.recording import check_version, open_recording
from txsim._support.errors import InputError


def is_pair(path: Path) -> bool:
    return path.suffix.lower() == META


def open_pair(meta: File, options: CaptureOptions) -> Capture:
    path = Path(meta.name)
    folder = DiskFolder(path.parent)
    capture = open_recording(folder, path.stem, meta, options)
    capture.files = (path, *folder.files)
    return capture


def is_dataset(path: Path) -> bool:
    """Whether a recording of the same name has this file as its `core:dataset`."""
    return _described_beside(path, CaptureOptions()) is not None


def open_by_dataset(file: File, options: CaptureOptions) -> Capture:
    capture = _described_beside(Path(file.name), options)
    assert capture is not None
    return capture


def _described_beside(path: Path, options: CaptureOptions) -> Capture | None:
    for meta in filter(None, (beside(path.with_suffix(""), META), beside(path, META))):
        with contextlib.suppress(InputError):
            if path in (capture := open_pair(File(meta), options)).files:
                return capture
    return None


def is_collection(path: Path) -> bool:
    return path.suffix.lower() == COLLECTION


def open_collection(file: File, options: CaptureOptions) -> Capture:
    path = Path(file.name)
    folder = DiskFolder(path.parent)
    capture = _collection(folder, file, {}, options)
    capture.files = (path, *folder.files)
    return capture


def open_archive(file: File, options: CaptureOptions) -> Capture:
    archive = read_archive(file)
    names = [name.removesuffix(META) for name in archive.members if name.endswith(META)]
    collections = [member for name, member in archive.members.items() if name.endswith(COLLECTION)]
    if len(collections) == 1 and options.variable is None:
        places = {posixpath.basename(name): name for name in names}
        capture = _collection(archive, collections[0], places, options)
    else:
        name = _choose(archive, names, options.variable)
        capture = open_recording(archive, name, archive.members[name + META], options)
    capture.kind += " in an archive"
    capture.warnings = archive.warnings or capture.warnings
    return capture


def _choose(archive: Archive, names: list[str], wanted: str | None) -> str:
    if not names:
        cause = "is cut off before its metadata" if archive.warnings else f"holds no {META} file"
        raise InputError(f"{archive.name} {cause}: unpack it, and name the file that holds the samples")
    chosen = [name for name in names if wanted in (None, name, posixpath.basename(name))]
    if len(chosen) != 1:
        listed = ", ".join(f"{name!r:.80}" for name in names[:20])
        raise InputError(f"{archive.name} holds the recordings {listed}: choose one with --variable")
    return chosen[0]


def _collection(
    folder: Folder, file: Storage, known_places: dict[str, str], options: CaptureOptions
) -> Capture:
    """In an archive each recording has a folder of its own, which `known_places` gives."""
    collection = Fields.load(file).object("collection")
    if collection is None or not (streams := collection.items("core:streams")):
        raise InputError(f"{file.name} lists no recordings: it needs a collection object with core:streams")
    check_version(collection.values.get("core:version"), "SigMF", file.name)
    check_count(len(streams), MAX_ANTENNAS, "recordings", file.name)
    recordings: dict[str, Capture] = {}
    for stream in streams:
        name, digest = _stream(stream, file.name)
        name = posixpath.normpath(known_places.get(name, name))
        if name in recordings:
            raise InputError(f"{file.name} lists {name!r:.80} twice: list each antenna once")
        if (meta := folder.find_named(name + META, file.name)) is None:
            raise InputError(
                f"{file.name} lists {name!r:.80}, whose {META} file is missing: put it beside it"
            )
        recording = recordings[name] = open_recording(folder, name, meta, options, trusted_name=False)
        if digest and digest.lower() != hashlib.sha512(meta.read(0, meta.size)).hexdigest():
            recording.warnings.append(f"{meta.name} has changed since the collection was made")
    return combine(list(recordings.values()), "SigMF collection")


def _stream(stream: object, listed_in: str) -> tuple[str, str | None]:
    """The name and hash, from an object or the older list of two."""
    if isinstance(stream, list):
        stream = dict(zip(("name", "hash"), stream, strict=False))
    entry = Fields(stream, listed_in, "each of core:streams")
    if not (name := entry.text("name")):
        raise InputError(f"{listed_in}: each of core:streams needs a name")
    return name.removesuffix(META), entry.text("hash")

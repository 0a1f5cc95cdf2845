"""Where a SigMF recording finds the files that it names. No name leads outside the folder."""

import os
from pathlib import Path, PurePosixPath

from blocks.formats.reading.storage import File, Storage
from txsim._support.errors import InputError

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


class Folder:
    """A folder on disk, or in an archive."""

    def find(self, name: str) -> Storage | None:
        """The file with a relative name, if there is one."""
        raise NotImplementedError

    def find_named(self, name: str, named_in: str) -> Storage | None:
        """The same, for a name that was read from a file."""
        path = PurePosixPath(name)
        if "\0" in name or "\\" in name or path.is_absolute() or ".." in path.parts:
            raise InputError(
                f"{named_in} names {name!r:.80}, which is not a file within its folder: "
                "put that file beside it, and give only its name"
            )
        return self.find(name)


class DiskFolder(Folder):
    """Remembers which files it has given out."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.files: list[Path] = []

    def find(self, name: str) -> Storage | None:
        path = self._path / name
        if not os.path.lexists(path) and not os.path.lexists(path := _in_capitals(path)):
            return None
        self.files.append(path)
        return File(path)

    def find_named(self, name: str, named_in: str) -> Storage | None:
        found = super().find_named(name, named_in)
        if found and not self.files[-1].resolve().is_relative_to(self._path.resolve()):
            raise InputError(
                f"{named_in} names {name!r:.80}, a link that leads outside its folder: copy the file in"
            )
        return found


def _in_capitals(path: Path) -> Path:
    return path.with_suffix(path.suffix.upper()) if path.suffix else path

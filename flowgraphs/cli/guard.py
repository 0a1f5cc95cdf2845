"""The one check, made before any work, that a command's outputs can be written and destroy nothing."""

import os
from collections.abc import Iterable
from pathlib import Path

from txsim._support.errors import InputError

STANDARD_STREAM = Path("-")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | str | None] = ()) -> None:
    """Refuse an output that cannot be written, or is an input or another output under any name.

    No file is touched. None and `-` are passed over, but for a file that is redirected to standard input.
    """
    sources = [Path("/dev/stdin" if Path(path) == STANDARD_STREAM else path) for path in inputs if path]
    taken = {_identity(path): f"the input {path}" for path in sources}
    for path in outputs:
        if path is None or path == STANDARD_STREAM:
            continue
        _check_writable(path)
        if path.exists() and not path.is_file():
            continue  # a pipe or a device holds nothing to lose
        if (identity := _identity(path)) in taken:
            raise InputError(f"writing {path} would overwrite {taken[identity]}: choose another name")
        taken[identity] = f"the other output {path}"


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path) -> None:
    try:
        path.stat()
        place = path
    except FileNotFoundError:
        place = Path(os.path.realpath(path)).parent
        if not place.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {place}. Make it first") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another name") from None
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder. Give the name of a file")
    if not os.access(place, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied. Choose another place")

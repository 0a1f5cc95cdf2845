"""The one place where users' text files are decoded, however their editor or shell saved them."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from txsim._support.errors import InputError

MAX_TEXT_BYTES = 1 << 20
MAX_LINE_LENGTH = 1 << 16

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = "\ufeff\u200b\x1a\x00"  # marks inside joined files, zero-width spaces, and DOS's end of file
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)")  # a spreadsheet's failed cell is none
_LEGACY = "urasdr-legacy"


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252, unless they lie among binary data.

    The guess is safe: names and numbers are ASCII in every code page, so only comments and labels can suffer.
    """
    if not isinstance(error, UnicodeDecodeError) or re.search(rb"[\0-\x08\x0e-\x19]", error.object):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY, _as_legacy)


def decode_text(data: bytes, name: str, errors: str = "strict") -> str:
    """The text of UTF-8, UTF-16 or UTF-32 bytes, with no byte-order mark and with plain line ends."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), _encoding(data), errors).read().strip(_PADDING)
    except UnicodeError:
        raise _not_text(name) from None


def read_text(path: Path | str, limit: int = MAX_TEXT_BYTES) -> str:
    """The whole of a small text file, of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes: is it the right file?")
    return decode_text(data, str(path), _LEGACY)


def read_lines(path: Path | str, trimmed: bool = True) -> Iterator[tuple[int, str]]:
    """The numbered lines of a text file of any size, without blank lines and `#` comments."""
    try:
        with open(path, "rb") as file, io.TextIOWrapper(file, _encoding(file.peek(4)), _LEGACY) as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), start=1):
                if len(line) == MAX_LINE_LENGTH:
                    raise InputError(
                        f"{path}, line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters: "
                        "is it the right file?"
                    )
                if (content := line.strip().strip(_PADDING).strip()) and not _COMMENT.match(content):
                    yield number, content if trimmed else line.strip(_PADDING + "\n")
    except UnicodeError:
        raise _not_text(str(path)) from None
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path | str, error: OSError) -> InputError:
    """The error for an input file that cannot be opened."""
    return InputError(f"cannot read {path}: {error.strerror or error}. Check its name and permissions")


def counted(count: int, noun: str) -> str:
    """As in "1 frame" and "2,000 frames"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte of its first ASCII character.
    if len(head) >= 2 and bool(head[0]) != bool(head[1]):
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def _not_text(name: str) -> InputError:
    return InputError(f"{name} is not UTF-8 or UTF-16 text: if it is the right file, save it as UTF-8")

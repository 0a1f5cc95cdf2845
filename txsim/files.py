"""The files that users write: waveforms, payloads, and the truth about a capture."""

import json
import logging
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from txsim._support.errors import InputError
from txsim._support.text import read_lines, read_text
from txsim.waveform import Waveform

WAVEFORM_VERSION = 1
MESSAGES_VERSION = 1
MAX_PAYLOADS = 2_000_000

_HEX = re.compile(r"(?:0x)?([0-9a-f]+)", re.IGNORECASE | re.ASCII)
_MAX_INDEX = 1 << 48

log = logging.getLogger(__name__)


class SentMessage(NamedTuple):
    """One line of a truth file."""

    frame: int
    slot: int
    payload: str


def read_waveform(path: Path | str, base: Waveform | None = None) -> Waveform:
    """A waveform from a TOML file of its fields. Missing ones are those of `base`, or the defaults."""
    if not (text := read_text(path)).strip():
        raise InputError(
            f"{path} is empty: write the fields that differ from the preset's, as in `slots = 3`"
        )
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Write lines such as `slots = 3`") from None
    try:
        _check_version(fields.pop("version", 1), WAVEFORM_VERSION)
        return Waveform.from_fields(base.to_fields() | fields if base else fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_payloads(path: Path | str, payload_bits: int) -> tuple[str, ...]:
    """Payloads from a file with one on each line: bare hex, or a JSON object with a `payload`."""
    payloads = []
    for number, line in read_lines(path):
        try:
            text = _parse_record(line).get("payload") if line.startswith("{") else line.strip("\"'")
            payloads.append(parse_payload(text, payload_bits))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        if len(payloads) > MAX_PAYLOADS:
            raise InputError(f"{path} has more than {MAX_PAYLOADS:,} payloads, which is the limit: split it")
    if not payloads:
        raise InputError(f"{path} holds no payload: write one in hex on each line")
    return tuple(payloads)


def read_truth(path: Path | str, payload_bits: int) -> Iterator[SentMessage]:
    """The messages of a JSON Lines file of `frame`, `slot` and `payload`, as they are read."""
    number = 0
    for number, line in read_lines(path):
        try:
            record = _parse_record(line)
            payload = parse_payload(record.get("payload"), payload_bits)
            yield SentMessage(_index(record, "frame"), _index(record, "slot"), payload)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not number:
        log.warning("The truth file %s is empty, so every decoded message counts as false.", path)


def parse_payload(text: object, payload_bits: int) -> str:
    """A payload in its one written form: lower-case hex, with zeros on the left."""
    digits = -(-payload_bits // 4)
    if not isinstance(text, str) or not (match := _HEX.fullmatch(text.strip())):
        raise InputError(f"a payload must be text of up to {digits} hex digits, not {text!r:.60}")
    if (value := int(match[1], 16)) >> payload_bits:
        raise InputError(
            f"{text!r:.60} has {value.bit_length()} bits and the waveform carries {payload_bits}: "
            "shorten it, or use a waveform with more payload_bits"
        )
    return f"{value:0{digits}x}"


def text_payload(text: str, payload_bits: int) -> str:
    """The payload that is this text in UTF-8, read as one big-endian number."""
    try:
        data = text.encode()
    except UnicodeError:
        raise InputError(f"{text!r:.60} is not valid text: is the terminal set to UTF-8?") from None
    if (value := int.from_bytes(data)) >> payload_bits:
        raise InputError(
            f"{text!r:.60} takes {len(data)} bytes in UTF-8, and the limit is {payload_bits // 8} "
            f"({payload_bits} bits): shorten it, or use a waveform with more payload_bits"
        )
    return parse_payload(f"{value:x}", payload_bits)


def _parse_record(line: str) -> dict[str, object]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(
            f'a line must be JSON such as {{"frame": 0, "slot": 2, "payload": "1f"}}, not {line!r:.60}'
        )
    _check_version(record.get("version", 1), MESSAGES_VERSION)
    return record


def _index(record: dict[str, object], name: str) -> int:
    value = record.get(name)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or not 0 <= value < _MAX_INDEX:
        found = f"not {value!r:.60}" if name in record else "and is missing"
        raise InputError(f"{name} must be a whole number from 0, {found}")
    return value


def _check_version(version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number from 1, not {version!r:.60}")
    if version > newest:
        raise InputError(f"version {version} is newer than this urasdr reads (version {newest}): upgrade it")

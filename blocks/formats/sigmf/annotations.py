"""A new SigMF recording that holds another's samples, and annotations that are written as they come."""

import heapq
import json
import logging
import math
import warnings
from collections import deque
from pathlib import Path
from typing import Any, TextIO

from blocks.formats.capture import Capture
from blocks.formats.clock import SampleClock
from blocks.formats.reading.fields import Fields
from blocks.formats.reading.limits import MAX_METADATA_BYTES
from blocks.formats.sigmf.segments import index_origin
from blocks.formats.sigmf.writer import SigmfWriter, sigmf_paths
from blocks.formats.signal_metadata import EXTENSION, SignalMetadata
from blocks.formats.writing import lossless_format
from txsim._support.errors import InputError

START = "core:sample_start"
_COPY_VALUES = 1 << 18
_DISORDER = 64  # how many of its own lengths an annotation may start before an earlier one
# These describe the old data file, and are untrue of the copy.
_NOT_INHERITED = {
    f"core:{key}"
    for key in ("dataset", "sha512", "offset", "trailing_bytes", "header_bytes", "global_index", "collection")
}

log = logging.getLogger(__name__)


class AnnotatedCopy:
    """SigMF lets no metadata point at another recording's data file, so the samples are copied.

    Integers of up to 16 bits are kept as ci16, and the rest as cf32. A SigMF source's own descriptions and
    annotations are carried over.
    """

    def __init__(self, path: Path | str, capture: Capture, metadata: SignalMetadata) -> None:
        if not capture.seekable:
            raise InputError("a pipe cannot be annotated: save it to a file first")
        for output in sigmf_paths(path):
            if output.exists() and any(output.samefile(source) for source in capture.files):
                raise InputError(f"{output} is part of the capture: give the annotated copy another name")
        self._capture = capture
        self._writer = SigmfWriter(
            path,
            format=lossless_format(capture.sample_format),
            sample_rate=capture.sample_rate,
            frequency=capture.frequency,
            metadata=metadata,
            gain=1.0,
            clock=SampleClock(capture.sample_rate, capture.stream_times),
        )
        self._file: TextIO | None = None
        self._waiting: list[tuple[int, str]] = []  # a heap, since SigMF wants them in order
        self._separator = "\n"

    def begin(self) -> TextIO:
        """Copy the samples, if that has not been done."""
        if self._file is None:
            self._copy_samples()
            document = _with_inherited(self._writer.document(), self._capture)
            self._waiting = sorted((each[START], json.dumps(each)) for each in document["annotations"])
            self._file = self._writer.meta_path.open("w", encoding="utf-8")
            # The annotations come last, so the document stays open inside their list.
            self._file.write(json.dumps(document | {"annotations": []}, indent=1).removesuffix("]\n}"))
        return self._file

    def annotate(self, start: int, count: int, details: dict[str, Any]) -> None:
        """Mark `count` samples from a file index. Call it roughly in order of `start`."""
        file = self.begin()
        start = min(max(0, int(start)), self._writer.length)
        span = {START: start, "core:sample_count": min(count, self._writer.length - start)}
        heapq.heappush(self._waiting, (start, json.dumps(span | details)))
        self._write_before(start - _DISORDER * count, file)

    def close(self) -> None:
        if self._file is None or self._file.closed:
            return
        with self._file as file:
            self._write_before(math.inf, file)
            file.write("\n ]\n}\n")
            if file.tell() > MAX_METADATA_BYTES:
                log.warning("%s has more annotations than urasdr will read back", self._writer.meta_path)

    def _copy_samples(self) -> None:
        capture, writer = self._capture, self._writer
        breaks = deque(gap.sample for gap in capture.gaps)
        while True:
            count = _COPY_VALUES // capture.antennas
            if breaks and breaks[0] <= writer.length + count:
                count = breaks.popleft() - writer.length
            if not len(samples := capture.read(writer.length, count)):
                break
            writer.write(samples, capture.stream_index(writer.length))
        writer.close()

    def _write_before(self, start: float, file: TextIO) -> None:
        while self._waiting and self._waiting[0][0] < start:
            file.write(f"{self._separator}  {heapq.heappop(self._waiting)[1]}")
            self._separator = ",\n"


def _with_inherited(ours: dict[str, Any], capture: Capture) -> dict[str, Any]:
    """Ours, with what the source's metadata adds, unless that would make it invalid."""
    if capture.sigmf_metadata is None:
        return ours
    from jsonschema import ValidationError
    from sigmf.validate import validate

    try:
        merged = _merge(ours, Fields.load(capture.sigmf_metadata), capture)
        with warnings.catch_warnings(action="error", category=DeprecationWarning):  # an undeclared extension
            validate(merged)
    except (InputError, ValidationError, DeprecationWarning):
        log.warning("%s is not valid SigMF, so its own notes are not copied", capture.sigmf_metadata.name)
        return ours
    return merged


def _merge(ours: dict[str, Any], theirs: Fields, capture: Capture) -> dict[str, Any]:
    top, segments = Fields(theirs.values["global"], theirs.name), theirs.objects("captures")
    origin = index_origin(top, segments)

    def kept(fields: Fields) -> dict[str, Any]:
        return {key: value for key, value in fields.values.items() if key not in _NOT_INHERITED}

    def moved(fields: Fields) -> dict[str, Any]:
        return kept(fields) | {START: max(0, (fields.whole(START) or 0) - origin)}

    others = [
        each.values for each in top.objects("core:extensions") if each.text("name") != EXTENSION["name"]
    ]
    by_start = {each[START]: each for each in [*ours["captures"], *map(moved, segments)]}
    return {
        "global": kept(top) | ours["global"] | {"core:extensions": [EXTENSION, *others]},
        "captures": [
            by_start[at] | {"core:global_index": capture.stream_index(at)} for at in sorted(by_start)
        ],
        "annotations": [
            moved(each) for each in theirs.objects("annotations") if "urasdr:payloads" not in each.values
        ],
    }

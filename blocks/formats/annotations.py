"""A new SigMF recording that holds another's samples, and annotations that are written as they come."""

import json
import logging
from collections import deque
from pathlib import Path
from typing import Any, TextIO

from blocks.formats.capture import Capture
from blocks.formats.limits import MAX_METADATA_BYTES
from blocks.formats.sigmf_writer import SigmfWriter, sigmf_paths
from txsim.errors import InputError

_COPY_VALUES = 1 << 18
_FIT_CI16 = ("ci16", "cu16", "ci8", "cu8")

log = logging.getLogger(__name__)


class AnnotatedCopy:
    """SigMF lets no metadata point at another recording's data file, so the samples are copied.

    Nothing is lost in that: integers of up to 16 bits are kept as ci16, and the rest as cf32.
    """

    def __init__(self, path: Path | str, capture: Capture) -> None:
        if not capture.seekable:
            raise InputError("a pipe cannot be annotated: save it to a file first")
        for output in sigmf_paths(path):
            if output.exists() and any(output.samefile(source) for source in capture.files):
                raise InputError(f"{output} is part of the capture: give the annotated copy another name")
        self._capture = capture
        self._writer = SigmfWriter(
            path,
            format="ci16" if capture.sample_format.startswith(_FIT_CI16) else "cf32",
            sample_rate=capture.sample_rate,
            frequency=capture.frequency,
            metadata=capture.metadata,
            gain=1.0,
        )
        self._file: TextIO | None = None
        self._separator = "\n"

    def begin(self) -> None:
        """Copy the samples."""
        if self._file is not None:
            return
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
        self._file = writer.meta_path.open("w", encoding="utf-8")
        # The annotations come last, so the document stays open inside their list.
        self._file.write(json.dumps(writer.document(), indent=1).removesuffix("]\n}"))

    def annotate(self, start: int, count: int, details: dict[str, Any]) -> None:
        """Mark `count` samples from a file index. Call it in order of `start`."""
        self.begin()
        assert self._file is not None
        start = min(max(0, int(start)), self._writer.length)
        span = {"core:sample_start": start, "core:sample_count": min(count, self._writer.length - start)}
        self._file.write(f"{self._separator}  {json.dumps(span | details)}")
        self._separator = ",\n"

    def close(self) -> None:
        if self._file is None or self._file.closed:
            return
        with self._file:
            self._file.write("\n ]\n}\n")
            if self._file.tell() > MAX_METADATA_BYTES:
                log.warning("%s has more annotations than urasdr will read back", self._writer.meta_path)

"""One SigMF recording: a metadata file and its dataset.

The `sigmf` package is not used to read, since it misplaces `header_bytes` and joins gaps without a word.
"""

from itertools import pairwise
from pathlib import PurePosixPath

from blocks.formats.capture import Capture, CaptureOptions, cut_off
from blocks.formats.reading.fields import Fields
from blocks.formats.reading.limits import check_antennas
from blocks.formats.reading.plausibility import PROBE_BYTES, check_plausible
from blocks.formats.reading.readers import Interleaved
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Pieces, Storage, window
from blocks.formats.sigmf.folders import DATA, Folder
from blocks.formats.sigmf.segments import read_segments, segment_starts
from blocks.formats.signal_metadata import EXTENSION, SignalMetadata
from txsim._support.errors import InputError

# They only describe.
_HARMLESS_EXTENSIONS = {"antenna", "spatial", "signal", "capture_details", "traceability"}


def open_recording(
    folder: Folder, name: str, meta: Storage, options: CaptureOptions, *, trusted_name: bool = True
) -> Capture:
    """`name` is the recording's within the folder, with no extension."""
    document = Fields.load(meta)
    if (top := document.object("global")) is None:
        raise InputError(f"{meta.name} is not SigMF metadata: it has no global object")
    _check_versions(top)
    sample_format = _sample_format(top)
    antennas = 1 if (channels := top.whole("core:num_channels")) is None else channels
    check_antennas(antennas, meta.name)
    data = _find_dataset(folder, name, top, trusted_name)
    segments = document.objects("captures") or [Fields({}, meta.name)]
    starts = segment_starts(segments, top)

    warnings: list[str] = []
    body = window(data, 0, max(0, data.size - (top.whole("core:trailing_bytes") or 0)))
    samples = _without_headers(body, segments, starts, sample_format.size * antennas)
    way_out = f"correct core:datatype in {meta.name}"
    check_plausible(samples.read(0, PROBE_BYTES), data.name, sample_format, way_out, warnings)
    reader = Interleaved(samples, sample_format, antennas)
    if reader.spare_bytes:
        warnings.append(cut_off(data.name, "it ends inside a sample; or else core:num_channels is wrong"))
    elif starts[-1] > reader.length:
        warnings.append(cut_off(data.name, f"its metadata describes samples from {starts[-1]:,} on"))

    sample_rate = _sample_rate(top) or options.sample_rate
    history = read_segments(top, segments, starts, sample_rate, warnings)
    return Capture(
        name=meta.name,
        kind="SigMF recording",
        sample_format=sample_format.name,
        reader=reader,
        sample_rate=sample_rate,
        frequency=history.frequency,
        gaps=[gap for gap in history.gaps if 0 < gap.sample < reader.length],
        estimated_gaps=frozenset(sample for sample in history.estimated if 0 < sample < reader.length),
        origin=history.origin,
        times=history.times,
        metadata=SignalMetadata.from_sigmf(top, warnings),
        warnings=warnings,
        checksums=[(data, digest.lower())] if (digest := top.text("core:sha512")) else [],
        sigmf_metadata=meta,
    )


def _check_versions(top: Fields) -> None:
    check_version(top.values.get("core:version"), "SigMF", top.name)
    if isinstance(top.values.get("core:extensions"), dict):  # as before SigMF 1.0, with nothing required
        return
    for extension in top.objects("core:extensions"):
        name = extension.text("name")
        if name == EXTENSION["name"]:
            check_version(extension.values.get("version"), "the urasdr extension", top.name)
        elif extension.values.get("optional") is False and name not in _HARMLESS_EXTENSIONS:
            raise InputError(
                f"{top.name} needs the extension {name!r:.60}, which urasdr does not know: "
                "if the samples can be read without it, mark it as optional"
            )


def check_version(version: object, what: str, name: str) -> None:
    if version is not None and str(version).lstrip("v").partition(".")[0] not in ("0", "1"):
        raise InputError(
            f"{name} has version {version!r:.40} of {what}, and this urasdr reads 1.x: upgrade urasdr"
        )


def _sample_format(top: Fields) -> SampleFormat:
    datatype = top.text("core:datatype")
    if datatype is None:
        raise InputError(f"{top.name} has no core:datatype: add one, such as cf32_le or ci16_le")
    if found := SampleFormat.find(datatype):
        return found
    if datatype.startswith("r") and SampleFormat.find("c" + datatype[1:]):
        raise InputError(
            f"{top.name} holds real samples ({datatype.strip()}), and the receiver needs complex IQ"
        )
    raise InputError(
        f"{top.name}: core:datatype {datatype!r:.40} is not a SigMF type such as cf32_le or ci16_le"
    )


def _sample_rate(top: Fields) -> float | None:
    rate = top.number("core:sample_rate")
    if rate is not None and rate <= 0:
        raise InputError(f"{top.name}: core:sample_rate must be positive, not {rate:g}")
    return rate


def _find_dataset(folder: Folder, name: str, top: Fields, trusted_name: bool) -> Storage:
    if stated := top.text("core:dataset"):
        if "/" in stated:
            raise InputError(
                f"{top.name} names {stated!r:.80} as core:dataset, which must be a file within its folder: "
                "put that file beside it, and give only its name"
            )
        wanted = str(PurePosixPath(name).parent / stated)
    else:
        wanted = name + DATA
    data = folder.find(wanted) if trusted_name and not stated else folder.find_named(wanted, top.name)
    if data is not None:
        return data
    if top.values.get("core:metadata_only"):
        raise InputError(f"{top.name} is marked core:metadata_only, so it has no samples to read")
    raise InputError(f"{top.name} has no samples: its data file {wanted!r:.200} is missing; put it beside it")


def _without_headers(data: Storage, segments: list[Fields], starts: list[int], step: int) -> Storage:
    runs, offset = [], 0
    for segment, (previous, start) in zip(segments, pairwise([0, *starts]), strict=True):
        runs.append((offset, (start - previous) * step))
        offset += (start - previous) * step + (segment.whole("core:header_bytes") or 0)
    return Pieces(data, [*runs, (offset, data.size)])

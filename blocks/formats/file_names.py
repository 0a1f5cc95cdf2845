"""What recorders put in a file's name."""

import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from blocks.formats.clock import TimeMark, nanoseconds

_NUMBER = r"\d{1,12}(?:\.\d{1,9})?"
_GQRX = re.compile(r"gqrx_(?P<time>\d{8}_\d{6})_(?P<centre>\d{1,12})_(?P<rate>\d{1,12})_fc", re.I)
_RTL_433 = re.compile(
    rf"(?:^|_)(?P<centre>{_NUMBER}M)(?:Hz)?_(?P<rate>{_NUMBER}[kM])(?:sps)?(?:[_.]|$)", re.I
)
_WAV = re.compile(r"(?:_(?P<time>\d{8}_\d{6})Z)?_(?P<centre>\d{1,12}k?)Hz", re.I)  # SDR#, HDSDR and HackRF


class NamedSettings(NamedTuple):
    frequency: float | None = None
    sample_rate: float | None = None
    times: tuple[TimeMark, ...] = ()
    sample_format: str | None = None


def raw_settings(name: str) -> NamedSettings:
    """From a name such as gqrx_20260101_120000_868000000_2400000_fc.raw, or g001_433.92M_250k.cu8."""
    if match := _GQRX.search(Path(name).name):
        return NamedSettings(_hertz(match["centre"]), _hertz(match["rate"]), _times(match["time"]), "cf32")
    if match := _RTL_433.search(Path(name).name):
        return NamedSettings(_hertz(match["centre"]), _hertz(match["rate"]))
    return NamedSettings()


def wav_settings(name: str) -> NamedSettings:
    """From a name such as SDRSharp_20260101_120000Z_433920kHz_IQ.wav."""
    match = _WAV.search(Path(name).name)
    return NamedSettings(_hertz(match["centre"]), times=_times(match["time"])) if match else NamedSettings()


def _hertz(text: str) -> float | None:
    return float(text.lower().replace("k", "e3").replace("m", "e6")) or None


def _times(text: str | None) -> tuple[TimeMark, ...]:
    try:
        return (TimeMark(0, nanoseconds(datetime.strptime(text or "", "%Y%m%d_%H%M%S"))),)
    except ValueError:
        return ()

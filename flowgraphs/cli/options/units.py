"""Frequencies and rates as people write them."""

import math
import re

from typer import BadParameter

_HERTZ = re.compile(r"(?P<number>.*?)\s*(?P<prefix>[kmg]?)(?:hz|sps|s/s)?", re.DOTALL)
_EXPONENTS = {"": "", "k": "e3", "m": "e6", "g": "e9"}  # no radio is set in millihertz


def hertz(text: str | float) -> float:
    """The value of `100000`, `1e5`, `100k`, `-25kHz` or `2.4M`. Use it as an option's `parser`."""
    parts = _HERTZ.fullmatch(str(text).strip().lower().replace("\N{MINUS SIGN}", "-"))
    assert parts is not None
    try:
        value = float(parts["number"] + _EXPONENTS[parts["prefix"]])  # exact, unlike a product
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BadParameter(f"give a number of hertz, such as 250000, 100k or 2.4M, not {text!r:.40}")
    return value


def positive_hertz(text: str | float) -> float:
    """The same, for a rate."""
    if not 1e-3 <= (value := hertz(text)) <= 1e12:
        raise BadParameter(f"give a positive number of hertz, such as 100k or 2.4M, not {text!r:.40}")
    return value

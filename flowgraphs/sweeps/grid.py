"""The trials of a sweep: every combination of the values that its settings take."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from difflib import get_close_matches
from itertools import product
from typing import Any

from flowgraphs.sweeps.trial import Trial
from flowgraphs.sweeps.values import MOST_POINTS, finite, parse_values, truth
from txsim._support.errors import InputError
from txsim.channel.model import ChannelModel
from txsim.waveform import Waveform

_CONVERTERS: dict[object, Callable[[str], Any]] = {int: int, float: finite, float | None: finite, bool: truth}
_WAVEFORM_FIELDS = {
    each.name: _CONVERTERS[each.type] for each in fields(Waveform) if each.type in _CONVERTERS
}
_MODEL_FIELDS = {
    each.name: _CONVERTERS[each.type] for each in fields(ChannelModel) if each.type in _CONVERTERS
}
_VARIABLE = _WAVEFORM_FIELDS | _MODEL_FIELDS | {"list_size": int, "seed": int}


def parse_variations(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Names and values from options such as `pilot_length=64,128`."""
    lists: dict[str, list[str]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        name = name.strip().replace("-", "_")
        if name not in _VARIABLE:
            close = get_close_matches(name, _VARIABLE, n=1)
            hint = f"did you mean {close[0]}?" if close else f"it takes {', '.join(_VARIABLE)}"
            raise InputError(f"--vary does not know {name!r:.60}: {hint}")
        lists.setdefault(name, []).append(values)
    return {name: parse_values(f"--vary {name}=", values, _VARIABLE[name]) for name, values in lists.items()}


def trial_grid(
    base: Trial, axes: Mapping[str, Sequence[Any]], frame_length: int | None = None
) -> list[Trial]:
    """The first axis changes fastest. With `frame_length`, each trial has as many slots as fit in it."""
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"these lists make {count:,} points, and the limit is {MOST_POINTS:,}: shorten them")
    names = list(axes)[::-1]
    combinations = product(*(axes[name] for name in names))
    trials = [_changed(base, dict(zip(names, values, strict=True))) for values in combinations]
    if frame_length is None:
        return trials
    if "slots" in axes:
        raise InputError("--frame-length chooses the number of slots: drop it, or do not vary slots")
    return [_filling(trial, frame_length) for trial in trials]


def _changed(base: Trial, values: dict[str, Any]) -> Trial:
    waveform = {name: values.pop(name) for name in _WAVEFORM_FIELDS if name in values}
    model = {name: values.pop(name) for name in _MODEL_FIELDS if name in values}
    return replace(
        base, waveform=replace(base.waveform, **waveform), model=replace(base.model, **model), **values
    )


def _filling(trial: Trial, frame_length: int) -> Trial:
    least = trial.waveform.slot_length * trial.waveform.repeats
    if frame_length < least:
        raise InputError(f"one slot takes {least} samples, which is more than --frame-length {frame_length}")
    return _changed(trial, {"slots": frame_length // least})

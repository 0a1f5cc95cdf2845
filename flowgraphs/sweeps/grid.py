"""The experiments of a sweep: every combination of the values that its settings take."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from difflib import get_close_matches
from itertools import product
from typing import Any, TypeAlias

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.values import MOST_POINTS, finite, parse_values, truth
from rxchain.receivers import receiver_class
from txsim._support.errors import InputError
from txsim.channel.model import ChannelModel
from txsim.channel.paths import Fading
from txsim.waveform import Waveform

Converters: TypeAlias = dict[str, Callable[[str], Any]]

_CONVERTERS: Converters = {"int": int, "float": finite, "bool": truth, "str": str}


def _fields_of(kind: type) -> Converters:
    """The fields that a word can set. A user's annotations may be text, so all are compared as text."""
    types = {
        each.name: getattr(each.type, "__name__", str(each.type)).removesuffix(" | None")
        for each in (fields(kind) if is_dataclass(kind) else ())
        if each.init
    }
    return {name: _CONVERTERS[text] for name, text in types.items() if text in _CONVERTERS}


_WAVEFORM_FIELDS = _fields_of(Waveform)
_MODEL_FIELDS = _fields_of(ChannelModel)


def _receiver_fields(receiver: str) -> Converters:
    found = _fields_of(receiver_class(receiver))
    return {f"receiver.{name}": convert for name, convert in found.items() if name != "list_size"}


def parse_variations(
    texts: Sequence[str], receivers: Iterable[str] = (), fading: Fading | None = None
) -> dict[str, list[Any]]:
    """Names and values from options such as `pilot_length=64,128`."""
    variable = _WAVEFORM_FIELDS | _MODEL_FIELDS | {"list_size": int, "seed": int}
    variable |= {f"channel.{name}": convert for name, convert in _fields_of(type(fading)).items()}
    for receiver in receivers:
        variable |= _receiver_fields(receiver)
    lists: dict[str, list[str]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        lists.setdefault(_full_name(name.strip().replace("-", "_"), variable), []).append(values)
    return {name: parse_values(f"--vary {name}=", values, variable[name]) for name, values in lists.items()}


def _full_name(name: str, variable: Converters) -> str:
    """A field of a receiver or a channel class needs no prefix, and hides a setting of the same name."""
    own = [full for full in variable if full.partition(".")[2] == name]
    if len(own) > 1:
        raise InputError(f"--vary {name} could mean two fields: write {' or '.join(own)}")
    if own or name in variable:
        return own[0] if own else name
    names = [full.rpartition(".")[2] for full in variable]
    if close := get_close_matches(name, names, n=1, cutoff=0.75):
        raise InputError(f"--vary does not know {name!r:.60}: did you mean {close[0]}?")
    raise InputError(
        f"--vary does not know {name!r:.60}: it takes {', '.join(names)}, and those fields of your own "
        "@dataclass that are annotated int, float, bool or str"
    )


def experiment_grid(
    base: Experiment, axes: Mapping[str, Sequence[Any]], frame_length: int | None = None
) -> list[Experiment]:
    """The first axis changes fastest. With `frame_length`, each has as many slots as fit in it."""
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"these lists make {count:,} points, and the limit is {MOST_POINTS:,}: shorten them")
    if frame_length is not None and "slots" in axes:
        raise InputError("--frame-length chooses the number of slots: drop it, or do not vary slots")
    names = list(axes)[::-1]
    combinations = product(*(axes[name] for name in names))
    grid = [_changed(base, dict(zip(names, values, strict=True))) for values in combinations]
    if frame_length is not None:
        grid = [_filling(experiment, frame_length) for experiment in grid]
    # A receiver is run once for all the values of a field that it lacks.
    return list({experiment.key: experiment for experiment in grid}.values())


def _changed(base: Experiment, values: dict[str, Any]) -> Experiment:
    waveform = {name: values.pop(name) for name in _WAVEFORM_FIELDS if name in values}
    model = {name: values.pop(name) for name in _MODEL_FIELDS if name in values}
    receiver, fading = (_take_prefixed(values, prefix) for prefix in ("receiver.", "channel."))
    if receiver:
        known = _receiver_fields(values.get("receiver", base.receiver))
        values["receiver_fields"] = tuple(each for each in receiver.items() if f"receiver.{each[0]}" in known)
    if fading:
        model["fading"] = replace(base.model.fading, **fading)  # type: ignore[type-var]
    return replace(
        base, waveform=replace(base.waveform, **waveform), model=replace(base.model, **model), **values
    )


def _take_prefixed(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): values.pop(name) for name in sorted(values) if name.startswith(prefix)}


def _filling(experiment: Experiment, frame_length: int) -> Experiment:
    least = experiment.waveform.slot_length * experiment.waveform.repeats
    if frame_length < least:
        raise InputError(f"one slot takes {least} samples, which is more than --frame-length {frame_length}")
    return _changed(experiment, {"slots": frame_length // least})

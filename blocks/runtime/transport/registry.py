"""The classes that a message may name. A name from the wire is looked up here, and never imported."""

import dataclasses
import functools
import sys
import typing
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any

from blocks.runtime.block import Packet

_roots: set[type] = {Packet}
_known: dict[str, type] = {}


def name_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def is_record(cls: type) -> bool:
    """Whether instances travel as their fields: dataclasses, named tuples and enumerations."""
    named_tuple = issubclass(cls, tuple) and hasattr(cls, "_fields")
    return dataclasses.is_dataclass(cls) or named_tuple or issubclass(cls, Enum)


def learn(classes: Iterable[type]) -> None:
    """Also allow the records that these classes' annotations lead to."""
    _roots.update(classes)


def remember(cls: type) -> str:
    """The name of a record that is being sent. A class defined again in a notebook replaces the old one."""
    name = name_of(cls)
    _known[name] = cls
    return name


def find(name: str) -> type | None:
    """The record of this name, if a packet's annotations lead to it or to a base of it."""
    if name not in _known:
        for cls in reversed(reachable(_roots)):
            if is_record(cls):
                _known.setdefault(name_of(cls), cls)
    return _known.get(name)


def reachable(roots: Iterable[type]) -> list[type]:
    """The roots, their subclasses, the classes in the annotations of those, and so on."""
    found = list(roots)
    seen = set(found)
    for cls in found:
        for other in (*type.__subclasses__(cls), *_mentioned(cls)):
            if other not in seen:
                seen.add(other)
                found.append(other)
    return found


@functools.cache
def _mentioned(cls: type) -> tuple[type, ...]:
    annotated = cls if is_record(cls) else cls.__init__  # type: ignore[misc]
    try:
        hints = typing.get_type_hints(annotated)
    except (NameError, TypeError):  # postponed annotations, of a class copied out of its script
        hints = getattr(annotated, "__annotations__", {})
    return tuple(other for hint in hints.values() for other in _classes_in(hint))


def _classes_in(hint: Any) -> Iterator[type]:
    cls = typing.get_origin(hint) or hint
    if isinstance(cls, type) and cls.__module__.partition(".")[0] not in {*sys.stdlib_module_names, "numpy"}:
        yield cls
    for argument in typing.get_args(hint):
        yield from _classes_in(argument)

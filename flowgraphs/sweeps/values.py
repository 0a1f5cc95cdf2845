"""Lists of values as people type them: `100,300,500`, or `-13:-10:0.5` for first:last:step."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

from txsim._support.errors import InputError

MOST_POINTS = 10_000

T = TypeVar("T")


def parse_values(name: str, texts: Iterable[str], convert: Callable[[str], T]) -> list[T]:
    """All the values of an option that may be given several times, in order and without repeats."""
    values = []
    for text in texts:
        for item in text.replace("−", "-").split(","):
            try:
                words = _expand(item) if ":" in item and convert is not str else [item.strip()]
                values += [convert(word) for word in words]
            except InputError:
                raise
            except ValueError:
                raise InputError(
                    f"{name} cannot take {item.strip()!r:.60}: give {_EXAMPLES.get(convert, _NUMBERS)}"
                ) from None
    return list(dict.fromkeys(values))


def finite(word: str) -> float:
    if not math.isfinite(value := float(word)):
        raise ValueError(word)
    return value


def truth(word: str) -> bool:
    return bool(["false", "true"].index(word.lower()))


def _expand(item: str) -> list[str]:
    first, last, *rest = map(finite, item.split(":"))
    (step,) = rest or [1]
    if step == 0 or not 0 <= (steps := (last - first) / step) < MOST_POINTS:
        raise InputError(
            f"the range {item.strip()} must lead from first to last in under {MOST_POINTS} steps"
        )
    return [f"{round(first + index * step, 9):.12g}" for index in range(math.floor(steps + 1e-9) + 1)]


_NUMBERS = "numbers such as -12,-11.5 or first:last:step"
_EXAMPLES: dict[object, str] = {
    int: "whole numbers such as 100,300 or first:last:step",
    truth: "true or false",
}

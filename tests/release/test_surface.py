"""A program written against release 1.0.0 keeps working: names, parameters and options may only be added."""

import json
from importlib import import_module
from pathlib import Path

import pytest

import blocks
from tests.release.surface import SHOWN, describe, options_of
from txsim import Waveform

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))
COMMANDS = {name.split()[1]: RELEASED.pop(name) for name in list(RELEASED) if name.startswith("urasdr ")}


def broken_calls(released, current):
    """Why a call that suited the parameters `released` may not suit `current`."""
    if released is None:
        return []
    if current is None:
        return ["it can no longer be called"]
    old, new = released.split(), current.split()
    old_places, new_places = (
        [word.rstrip("=") for word in words[: [*words, "*"].index("*")] if word != "**"]
        for words in (old, new)
    )
    faults = [
        f"{word} is gone or required" for word in old if word != "*" and not {word, f"{word}="} & {*new}
    ]
    faults += [f"{word} is new and required" for word in new if word.isidentifier() and word not in old]
    if new_places[: len(old_places)] != old_places:
        faults.append(f"the positional parameters were {old_places}, and are {new_places}")
    return faults


def breaks(released, current):
    faults = [f"the key {key} is gone" for key in released.get("keys", ()) if key not in current["keys"]]
    faults += broken_calls(released.get("call"), current.get("call"))
    for name, parameters in released.get("members", {}).items():
        if name in current["members"]:
            faults += [f"{name}: {fault}" for fault in broken_calls(parameters, current["members"][name])]
        else:
            faults.append(f"{name} is gone")
    added = set(current.get("abstract", ())) - set(released.get("abstract", ()))
    return faults + [f"subclasses must now define {name}" for name in added]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_is_used_as_before(name):
    assert breaks(RELEASED[name], describe(name)) == []
    if name not in SHOWN:
        package, attribute = name.split(":")
        assert attribute in import_module(package).__all__


@pytest.mark.parametrize("command", COMMANDS)
def test_a_released_command_takes_its_options(command):
    released, current = COMMANDS[command], options_of(command)
    assert released.keys() - current.keys() == set()
    assert [name for name in released if released[name]["flag"] != current[name]["flag"]] == []
    required = [name for name, option in current.items() if option["required"]]
    assert [name for name in required if not released.get(name, {}).get("required")] == []


def test_the_sinks_keep_their_results_where_the_manual_says():
    assert blocks.Collector().packets == []
    assert blocks.Scorer().score.sent == 0
    assert blocks.TruthScorer([], Waveform()).score.sent == 0


@pytest.mark.parametrize(
    ("current", "compatible"),
    [
        ("a b= * c=", True),
        ("a= b= d= * e= c=", True),
        ("a b= c=", True),
        ("a * c=", False),
        ("a renamed= * c=", False),
        ("a d= b= * c=", False),
        ("a * b= c=", False),
        ("a b * c=", False),
        ("a b= * c= d", False),
    ],
)
def test_only_additions_are_compatible(current, compatible):
    assert (broken_calls("a b= * c=", current) == []) == compatible

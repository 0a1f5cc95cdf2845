"""Describes the public names and command-line options of whichever urasdr is importable.

`surface.json` is this script's output under release 1.0.0.
"""

import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import typer

from flowgraphs.cli import application

PACKAGES = ("txsim", "rxchain", "blocks", "flowgraphs")
# What the manual shows, or hands out, besides the packages' `__all__`.
SHOWN = (
    "txsim.polar:PolarCode",
    "txsim.presets:Preset",
    "txsim.pulse:DEFAULT_ROLLOFF",
    "blocks.packets:DecodedSlot",
    "blocks.packets:Samples",
    "blocks.packets:Slot",
    "flowgraphs.capture_replay",
    "flowgraphs.custom_block",
    "flowgraphs.simulated_link",
)
_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__iter__", "__len__", "__getitem__")


def exported_names():
    for top in PACKAGES:
        root = Path(import_module(top).__file__).parent
        for file in sorted(root.rglob("__init__.py")):
            package = ".".join(file.parent.relative_to(root.parent).parts)
            yield from (f"{package}:{name}" for name in getattr(import_module(package), "__all__", ()))


def describe(name):
    """What a program may rely on: the keys of a table, the members of a class, the parameters of a call."""
    thing = resolve_name(name)
    if isinstance(thing, Mapping | tuple):
        return {"keys": list(thing)}
    if inspect.isclass(thing):
        abstract = sorted(getattr(thing, "__abstractmethods__", ()))
        return {"call": _parameters(thing), "members": _members(thing), "abstract": abstract}
    return {"call": _parameters(thing)} if callable(thing) else {}


def options_of(command):
    """Each spelling of each option, and each argument by its place, with the values that it takes."""
    parameters = typer.main.get_command(application._application(command)).commands[command].params
    arguments = [each for each in parameters if each.param_type_name == "argument"]
    options = [each for each in parameters if each not in arguments]
    named = {spelling: each for each in options for spelling in (*each.opts, *each.secondary_opts)}
    return {
        name: {"flag": bool(getattr(each, "is_flag", False)), "required": each.required}
        for name, each in (named | {f"argument {i}": each for i, each in enumerate(arguments, 1)}).items()
    }


def _parameters(function):
    """As written in a signature, but with `=` for any default. None where Python cannot tell."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    words = []
    for each in parameters:
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        stars = {each.VAR_POSITIONAL: ["*args", "*"], each.VAR_KEYWORD: ["**"]}
        words += stars.get(each.kind, [each.name + "=" * (each.default is not each.empty)])
    return " ".join(words)


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in PACKAGES]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names |= {each.name for each in fields(kind)} if is_dataclass(kind) else set()
    members = {name: getattr(kind, name, None) for name in names if name[0] != "_" or name in _PROTOCOLS}
    return {
        name: _parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
        for name, member in sorted(members.items())
    }


if __name__ == "__main__":
    entries = {name: describe(name) for name in (*exported_names(), *SHOWN)}
    entries |= {f"urasdr {command}": options_of(command) for command in application.COMMANDS}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    print("{\n" + ",\n".join(lines) + "\n}")

"""Lets commands share options: a parameter whose type is a dataclass stands for that class's fields.

The class's docstring, up to its first stop or colon, is their heading in the help.
"""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, get_args, get_type_hints

from typer.core import TyperCommand


def flatten_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with one parameter for each option."""

    def flat(**values: Any) -> None:
        _call(command, values)

    # An option that two groups share is listed once, and given to both.
    parameters = list({parameter.name: parameter for parameter in _parameters(command, None)}.values())
    flat.__doc__ = command.__doc__
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return flat


class SectionedCommand(TyperCommand):
    """Prints options under their headings as plain text, which is three times quicker than rich's panels."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = f"{parameter.param_type_name.title()}s"
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _parameters(owner: Any, heading: str | None) -> Iterator[inspect.Parameter]:
    hints = get_type_hints(owner, include_extras=True)
    for name, parameter in inspect.signature(owner).parameters.items():
        if dataclasses.is_dataclass(hint := hints[name]):
            title = re.split("[.:]", hint.__doc__ or "")[0]
            yield from _parameters(hint, title)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=_under(heading, hint))


def _under(heading: str | None, hint: Any) -> Any:
    if heading is None:
        return hint
    kind, option = get_args(hint)
    option = copy.copy(option)
    option.rich_help_panel = heading
    return Annotated[kind, option]


def _call(owner: Any, values: dict[str, Any]) -> Any:
    hints = get_type_hints(owner)
    return owner(
        **{
            name: _call(hints[name], values) if dataclasses.is_dataclass(hints[name]) else values[name]
            for name in inspect.signature(owner).parameters
        }
    )

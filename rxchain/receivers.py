"""The receivers, by the names that `--receiver` takes."""

import inspect
from typing import Any

from rxchain.joint import JointReceiver
from rxchain.paper import PaperReceiver
from rxchain.receiver import Receiver
from txsim._support.errors import InputError
from txsim._support.user_classes import describe_failure, load_class
from txsim.waveform import Link, Waveform

RECEIVERS: dict[str, type[Receiver[Any]]] = {kind.name: kind for kind in (JointReceiver, PaperReceiver)}


def receiver_class(name: str) -> type[Receiver[Any]]:
    """One of ours by its name, or the user's own by `module:Class`."""
    if name in RECEIVERS:
        return RECEIVERS[name]
    if ":" not in name:
        raise InputError(
            f"unknown receiver {name!r:.60}: choose {' or '.join(RECEIVERS)}, or your own as module:Class"
        )
    return load_class(name, Receiver)


def make_receiver(
    name: str, waveform: Waveform, link: Link | None = None, list_size: int | None = None, **fields: Any
) -> Receiver[Any]:
    """Only a class that takes a `link` is told the operating point. No `list_size` is the class's own."""
    kind, settings = receiver_class(name), {"waveform": waveform, **fields}
    if list_size is not None:
        settings["list_size"] = list_size
    if told := inspect.signature(kind).parameters.get("link"):
        if link is not None:
            settings["link"] = link
        elif told.default is told.empty:
            raise InputError(
                f"the {name} receiver must be told the operating point, and the capture does not state "
                "it: give --users, --ebn0 and --noise-power, or use --receiver joint, which is blind"
            )
    try:
        return kind(**settings)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot make {name}({', '.join(settings)}): {describe_failure(error, kind.__module__)}. "
            "A receiver is a frozen dataclass, and each field that it adds needs a default"
        ) from error

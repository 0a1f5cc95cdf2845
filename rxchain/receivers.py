"""The receivers, by the names that `--receiver` takes."""

from typing import Any

from rxchain.joint import JointReceiver
from rxchain.paper import PaperReceiver
from rxchain.receiver import Receiver

RECEIVERS: dict[str, type[Receiver[Any]]] = {kind.name: kind for kind in (JointReceiver, PaperReceiver)}

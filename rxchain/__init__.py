"""Receiver mathematics, as functions on arrays."""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from rxchain.joint import JointReceiver
    from rxchain.paper import PaperReceiver
    from rxchain.receiver import Receiver, SlotResult
    from rxchain.receivers import RECEIVERS
    from rxchain.state import SlotState

__all__, __getattr__ = lazy_exports(__name__)

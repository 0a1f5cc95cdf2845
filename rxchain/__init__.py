"""Receiver mathematics, as functions on arrays."""

from rxchain.paper import PaperReceiver
from rxchain.receiver import Receiver, SlotResult, SlotState

RECEIVERS = {PaperReceiver.name: PaperReceiver}

__all__ = ["RECEIVERS", "PaperReceiver", "Receiver", "SlotResult", "SlotState"]

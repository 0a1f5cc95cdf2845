"""Receiver mathematics, as functions on arrays."""

from rxchain.joint import JointReceiver
from rxchain.paper import PaperReceiver
from rxchain.receiver import Receiver, SlotResult, SlotState

RECEIVERS = {receiver.name: receiver for receiver in (JointReceiver, PaperReceiver)}

__all__ = ["RECEIVERS", "JointReceiver", "PaperReceiver", "Receiver", "SlotResult", "SlotState"]

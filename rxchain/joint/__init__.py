"""A blind receiver that treats all the users of a slot together."""

from rxchain.joint.receiver import JointReceiver

__all__ = ["JointReceiver"]

"""Moved to `blocks.runtime.transport.sockets`."""

from blocks.runtime.transport.sockets import TICK, TICK_MS, open_socket, receive_frames

__all__ = ["TICK", "TICK_MS", "open_socket", "receive_frames"]

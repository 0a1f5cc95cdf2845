"""Moved to `blocks.runtime.transport.keys`."""

from blocks.runtime.transport.keys import ZAP_ADDRESS, authenticate, generate_keys, read_keys

__all__ = ["ZAP_ADDRESS", "authenticate", "generate_keys", "read_keys"]

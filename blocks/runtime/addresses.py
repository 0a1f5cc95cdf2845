"""Moved to `blocks.runtime.transport.addresses`."""

from blocks.runtime.transport.addresses import Address, metrics_address, tcp_address

__all__ = ["Address", "metrics_address", "tcp_address"]

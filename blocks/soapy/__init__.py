"""Receives from a radio through the system's SoapySDR library."""

from blocks.soapy.source import SoapySource

__all__ = ["SoapySource"]

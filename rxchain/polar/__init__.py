"""The CRC-aided polar list decoder."""

from rxchain.polar.batch import Decoded
from rxchain.polar.decoder import decode
from rxchain.polar.survivors import MAX_LIST_SIZE

__all__ = ["MAX_LIST_SIZE", "Decoded", "decode"]

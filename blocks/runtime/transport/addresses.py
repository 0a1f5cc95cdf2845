"""TCP addresses as users give them. Anything beyond loopback has to be asked for."""

import ipaddress
import re
from typing import NamedTuple

from txsim._support.errors import InputError

_FORM = re.compile(r"(?:tcp://)?(?:(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):)?(?P<port>[0-9]{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:  # a name, which may stand for anything
            return False

    @property
    def endpoint(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"


def tcp_address(text: str, *, protected: bool) -> Address:
    """Where a receiver and its remote workers meet."""
    address = _parse(text)
    if not (address.is_loopback or protected):
        raise InputError(
            f"{address.endpoint} is not on loopback, so others could read the samples and forge messages: "
            "give --keys (urasdr keygen makes them), or --insecure on a network that you trust"
        )
    return address


def metrics_address(text: str, *, insecure: bool, name: str = "metrics") -> Address:
    """Where a page with no authentication is served."""
    address = _parse(text)
    if not (address.is_loopback or insecure):
        raise InputError(f"{name} on {text} would be open to anyone: give only a port, or add --insecure")
    return address


def _parse(text: str) -> Address:
    match = _FORM.fullmatch(text.strip())
    if not match or not 0 < int(match["port"]) < 1 << 16:
        raise InputError(f"{text!r:.80} is not an address: give PORT, HOST:PORT or tcp://HOST:PORT")
    host = (match["host"] or "localhost").strip("[]")
    return Address({"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host), int(match["port"]))

"""An MQTT broker's URL. It may hold a password, so no error repeats any part of it."""

from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from blocks.runtime.transport.addresses import Address
from txsim._support.errors import InputError

DEFAULT_TOPIC = "urasdr/messages"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_FIELD_BYTES = 65_535
_FORM = "the MQTT URL must have the form mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT][/TOPIC]"


@dataclass(frozen=True, kw_only=True)
class Broker:
    """Where messages are published, and as whom. Its text and its repr leave out the credentials."""

    host: str
    port: int
    topic: str
    tls: bool
    user: str | None = field(repr=False)
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str, password: str | None = None) -> Self:
        """`password` serves if the URL names a user and has none of its own."""
        scheme, _, rest = url.strip().partition("://")
        # The last @ ends the credentials, so that a bare / or # in a password cannot pass for a topic.
        credentials, _, place = rest.rpartition("@")
        user, colon, stated_password = credentials.partition(":")
        location, _, topic = place.partition("/")
        try:
            parts = urlsplit(f"//{location}")
            host, port = parts.hostname or "", _PORTS[scheme.lower()] if parts.port is None else parts.port
            topic = unquote(topic) or DEFAULT_TOPIC
            password = unquote(stated_password) if colon else password
            sizes = [len(text.encode()) for text in (topic, user, password or "")]
            host.encode("idna")
        except (KeyError, ValueError):
            raise InputError(_FORM) from None
        if not (host and port) or parts.netloc != location or max(sizes) > _MAX_FIELD_BYTES:
            raise InputError(_FORM)
        if not topic.isprintable() or {"+", "#"} & set(topic):
            raise InputError(
                "a topic to publish on can hold no +, # or control character: change the MQTT URL"
            )
        if password and not user:
            raise InputError("the MQTT password needs a user, as in mqtts://USER@HOST")
        return cls(
            host=host,
            port=port,
            topic=topic,
            tls=scheme.lower() == "mqtts",
            user=unquote(user) or None,
            password=password or None,
        )

    @property
    def is_loopback(self) -> bool:
        return self.host == "localhost" or Address(self.host, self.port).is_loopback

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * self.tls}://{host}:{self.port}/{self.topic}"

"""Serves the page, and the figures that it asks for twice a second. Nothing is kept for any browser."""

import contextlib
import ipaddress
import json
import re
import secrets
import socket
from collections.abc import Callable, Mapping
from http import HTTPStatus
from importlib.resources import files
from typing import Any

import numpy as np

from blocks.messages import MessageFields
from blocks.runtime.transport.addresses import metrics_address
from blocks.runtime.transport.web import Response, serve_http
from flowgraphs.dashboard.monitors import KEPT_SLOTS, KEPT_SPECTRA, SlotMonitor, SpectrumMonitor
from flowgraphs.runs import Stream
from flowgraphs.runs.outcome import Outcome
from txsim._support.arrays import Reals

_NAME = "the dashboard"
_FILES = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/plots.js": ("plots.js", "text/javascript"),
}
_STATE = re.compile(r"/state(?:\?after=([0-9]{1,15}))?")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::[0-9]{1,5})?", re.ASCII)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_PLOTTED_MESSAGES, _LISTED_MESSAGES = 300, 10


class Dashboard:
    """Adds its monitors to a stream's graph. `outcome` gives the run so far, or None before it has begun."""

    def __init__(
        self,
        address: str,
        stream: Stream,
        outcome: Callable[[], Outcome | None],
        heading: str = "",
        insecure: bool = False,
    ) -> None:
        self._address = metrics_address(address, insecure=insecure, name=_NAME)
        self.url = self._address.endpoint.replace("tcp://", "http://") + "/"
        self._outcome = outcome
        self._fields = MessageFields(clock=stream.clock, text=True)
        self._settings = {
            "run": secrets.token_hex(8),  # tells an open page that the receiver has been restarted
            "heading": heading or f"{stream.receiver.name} receiver",
            "simulated": stream.transmitter is not None,
            "sample_rate": stream.sample_rate,
            "frequency": stream.frequency,
            "kept_spectra": KEPT_SPECTRA,
            "kept_slots": KEPT_SLOTS,
        }
        self._spectra, self._slots = SpectrumMonitor(), SlotMonitor()
        if samples := stream.samples or (stream.transmitter and stream.transmitter.samples):
            stream.graph.connect(samples, self._spectra)
        stream.graph.connect(stream.messages, self._slots)

    def serving(self) -> contextlib.AbstractContextManager[None]:
        return serve_http(self._address, self._answer, _NAME, lambda: None)

    def _answer(self, path: str, headers: Mapping[str, str]) -> Response:
        if not self._is_own(headers.get("host", "")):
            return _response(HTTPStatus.FORBIDDEN, "text/plain", b"Open this page by its IP address.\n")
        if path in _FILES:
            name, kind = _FILES[path]
            return _response(HTTPStatus.OK, kind, (files(__package__) / "page" / name).read_bytes())
        if request := _STATE.fullmatch(path):
            state = self._settings | self._totals() | self._signal(int(request[1] or 0)) | self._traffic()
            return _response(HTTPStatus.OK, "application/json", json.dumps(state).encode())
        return _response(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.\n")

    def _is_own(self, host: str) -> bool:
        """Another site can point its own name at this machine, and read the page in a visitor's browser."""
        if not (match := _HOST.fullmatch(host.lower())):
            return False
        name, private = match[1] or match[2], self._address.is_loopback
        try:
            return ipaddress.ip_address(name).is_loopback or not private
        except ValueError:
            own_names = () if private else (self._address.host.lower(), socket.gethostname().lower())
            return name == "localhost" or name.removesuffix(".local") in own_names

    def _totals(self) -> dict[str, Any]:
        if (outcome := self._outcome()) is None:
            return {"totals": None}
        report, score = outcome.report, outcome.score
        totals = {
            "seconds": report.seconds,
            "frames": report.frames,
            "messages": report.decoded,
            "slots": outcome.slots,
            "dropped": sum(outcome.dropped.values()),
            "reduced": report.reduced_slots,
            "refused": report.refused_words,
            "pupe": score.pupe if score and score.sent else None,
            "latency_ms": report.latency_ms,
            "counters": report.counters,
        }
        return {"totals": totals}

    def _signal(self, after: int) -> dict[str, Any]:
        """The spectra whose numbers follow `after`. Decibels go as whole tenths, which are quick to write."""
        spectra = list(self._spectra.spectra)
        return {
            "last_spectrum": spectra[-1].number if spectra else 0,
            "spectra": [_tenths(spectrum.bins_db) for spectrum in spectra if spectrum.number > after],
            "levels": _tenths(spectra[-1].levels_db) if spectra else [],
        }

    def _traffic(self) -> dict[str, Any]:
        messages: list[dict[str, Any]] = []
        for slot in reversed(list(self._slots.occupied)):
            if len(messages) >= _PLOTTED_MESSAGES:
                break
            messages += self._fields.records(slot)
        plotted = ("snr_db", "carrier_offset", "timing_offset")
        return {
            "slots": [
                {"users": len(slot.payloads), "dropped": slot.dropped, "latency": latency}
                for slot, latency in list(self._slots.slots)
            ],
            "users": [[message.get(name, 0) for name in plotted] for message in messages[:_PLOTTED_MESSAGES]],
            "messages": messages[:_LISTED_MESSAGES],
        }


def _tenths(decibels: Reals) -> list[int]:
    return np.rint(10 * decibels).astype(int).tolist()


def _response(status: int, kind: str, body: bytes) -> Response:
    return Response(status, _HEADERS | {"Content-Type": f"{kind}; charset=utf-8"}, body)

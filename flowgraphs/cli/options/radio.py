"""A radio that `listen` opens itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks.soapy import SoapySource

SOAPY = "soapy:"


@dataclass(frozen=True, kw_only=True)
class RadioOptions:
    """A radio, for an endpoint that begins with soapy: and goes on with SoapySDR's arguments."""

    gain: Annotated[
        float | None,
        Option("--gain", metavar="DB", help="A fixed gain; by default the driver's own setting."),
    ] = None
    channels: Annotated[
        str | None,
        Option(
            "--channels", metavar="N,N...", help="The receive channels, one for each antenna; by default 0."
        ),
    ] = None

    def open(
        self,
        address: str,
        sample_rate: float | None,
        frequency: float | None,
        antennas: int | None,
        lossless: bool = False,
        idle_timeout: float | None = None,
    ) -> SoapySource:
        from blocks.soapy import SoapySource

        if sample_rate is None or frequency is None:
            raise InputError("a radio must be told where to listen, as in --frequency 868M --sample-rate 1M")
        return SoapySource(
            address.removeprefix(SOAPY),
            sample_rate=sample_rate,
            frequency=frequency,
            gain=self.gain,
            channels=self._channel_numbers(antennas),
            lossless=lossless,
            idle_timeout=idle_timeout,
        )

    def refuse(self) -> None:
        """For any other endpoint, where these options would be ignored."""
        if self != RadioOptions():
            raise InputError(f"--gain and --channels set up a radio: leave them out, or listen to {SOAPY}...")

    def _channel_numbers(self, antennas: int | None) -> list[int]:
        if self.channels is None:
            return list(range(1 if antennas is None else antennas))
        try:
            numbers = [int(number) for number in self.channels.replace(",", " ").split()]
        except ValueError:
            raise InputError(
                f"--channels takes numbers, such as 0,1, and not {self.channels!r:.40}"
            ) from None
        if antennas not in (None, len(numbers)):
            raise InputError(
                f"--channels lists {len(numbers)}, and --antennas is {antennas}: give one of them"
            )
        return numbers

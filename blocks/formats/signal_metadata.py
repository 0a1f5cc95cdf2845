"""The `urasdr` extension of SigMF: what a recording says about the signal in it."""

from dataclasses import asdict, dataclass, fields
from difflib import get_close_matches
from typing import Any, Self

from blocks.formats.reading.fields import Fields
from txsim._support.errors import InputError
from txsim.waveform import Link, Waveform

EXTENSION = {"name": "urasdr", "version": "1.0.0", "optional": True}


@dataclass(frozen=True, kw_only=True)
class SignalMetadata:
    """Each field is stored in `global` as `urasdr:<field>`. None means that the recording does not say."""

    waveform: Waveform | None = None
    frame_start: int | None = None  # a sample of the file at which a frame begins
    link: Link | None = None
    samples_per_symbol: float | None = None
    rolloff: float | None = None
    user_carrier_offset: float | None = None  # each user is within ± this part of the symbol rate
    user_timing_offset: float | None = None  # and within ± this many symbols
    tune: float | None = None  # the signal's distance from the recording's centre, in hertz

    @classmethod
    def from_sigmf(cls, top: Fields, warnings: list[str]) -> Self:
        keys = [f"urasdr:{field.name}" for field in fields(cls)]
        for key in [key for key in top.values if key.startswith("urasdr:") and key not in keys][:10]:
            close = get_close_matches(key[:80], keys, n=1, cutoff=0.8)
            hint = f": did you mean {close[0]}?" if close else ""
            warnings.append(f"{top.name}: the unknown key {key!r:.80} is ignored{hint}")
        return cls(
            waveform=_waveform(top.object("urasdr:waveform")),
            frame_start=top.whole("urasdr:frame_start"),
            link=_link(top.object("urasdr:link"), warnings),
            samples_per_symbol=top.number("urasdr:samples_per_symbol"),
            rolloff=top.number("urasdr:rolloff"),
            user_carrier_offset=_range(top, "urasdr:user_carrier_offset"),
            user_timing_offset=_range(top, "urasdr:user_timing_offset"),
            tune=top.number("urasdr:tune"),
        )

    def to_sigmf(self) -> dict[str, Any]:
        waveform = self.waveform and self.waveform.to_fields()
        if waveform and not waveform["scramble"]:
            del waveform["scramble"]  # release 1.0.0 refuses a field that it does not know
        values = asdict(self) | {"waveform": waveform}
        return {f"urasdr:{name}": value for name, value in values.items() if value is not None}


def _range(top: Fields, key: str) -> float | None:
    if (value := top.number(key)) is not None and value < 0:
        raise InputError(f"{top.name}: {key} is a range to either side, and must be 0 or more, not {value:g}")
    return value


def _waveform(stated: Fields | None) -> Waveform | None:
    if stated is None:
        return None
    try:
        return Waveform.from_fields(stated.values)
    except InputError as error:
        raise InputError(f"{stated.name}: urasdr:waveform: {error}") from None


def _link(stated: Fields | None, warnings: list[str]) -> Link | None:
    if stated is None:
        return None
    users, ebn0_db, noise_power = (
        stated.whole("users"),
        stated.number("ebn0_db"),
        stated.number("noise_power"),
    )
    if users is None or ebn0_db is None or noise_power is None:
        warnings.append(f"{stated.name}: urasdr:link is ignored, as it lacks users, ebn0_db or noise_power")
        return None
    try:
        return Link(users=users, ebn0_db=ebn0_db, noise_power=noise_power)
    except InputError as error:
        raise InputError(f"{stated.name}: urasdr:link: {error}") from None

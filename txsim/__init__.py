"""The transmit side: the waveform, its encoder, user populations and channel models."""

from typing import TYPE_CHECKING

from txsim.lazy import lazy_exports

if TYPE_CHECKING:
    from txsim.channel import Channel
    from txsim.channel_model import ChannelModel
    from txsim.errors import InputError
    from txsim.files import read_payloads, read_truth, read_waveform
    from txsim.impairments import Impairments
    from txsim.power_allocation import allocate_powers
    from txsim.presets import PRESETS
    from txsim.scoring import Score
    from txsim.simulation import simulate_frame, split_slots
    from txsim.users import Population, Transmission
    from txsim.waveform import Link, Waveform

__all__ = [
    "PRESETS",
    "Channel",
    "ChannelModel",
    "Impairments",
    "InputError",
    "Link",
    "Population",
    "Score",
    "Transmission",
    "Waveform",
    "allocate_powers",
    "read_payloads",
    "read_truth",
    "read_waveform",
    "simulate_frame",
    "split_slots",
]

__getattr__ = lazy_exports(
    __name__,
    channel=["Channel"],
    channel_model=["ChannelModel"],
    errors=["InputError"],
    files=["read_payloads", "read_truth", "read_waveform"],
    impairments=["Impairments"],
    power_allocation=["allocate_powers"],
    presets=["PRESETS"],
    scoring=["Score"],
    simulation=["simulate_frame", "split_slots"],
    users=["Population", "Transmission"],
    waveform=["Link", "Waveform"],
)

"""The transmit side: the waveform, its encoder, user populations and channel models."""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from txsim._support.errors import InputError
    from txsim.channel.impairments import Impairments
    from txsim.channel.interference import Interferer
    from txsim.channel.measured import SionnaPaths
    from txsim.channel.model import ChannelModel
    from txsim.channel.paths import Fading, Paths
    from txsim.channel.propagation import Channel
    from txsim.files import read_payloads, read_truth, read_waveform
    from txsim.power_allocation import allocate_powers
    from txsim.presets import PRESETS
    from txsim.scoring import Score
    from txsim.simulation import simulate_frame, simulate_recording, simulate_slots, split_slots
    from txsim.users import Population, Transmission
    from txsim.waveform import Link, Waveform
    from txsim.window import OffsetRange, SlotWindow

__all__, __getattr__ = lazy_exports(__name__)

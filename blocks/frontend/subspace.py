"""The block that drops the directions from which no user comes."""

from dataclasses import replace
from typing import Any

from blocks.packets import Slot
from blocks.runtime.block import Block, Output
from rxchain.receiver import Receiver
from rxchain.sync.conditioning.subspace import AntennaSubspace


class ProjectAntennas(Block):
    """Slot → Slot: the slot along the strongest eigenvectors of the antennas' long-term covariance.

    It goes between the framer and the loop: `graph.connect(framer, ProjectAntennas(receiver))`.
    A user from a new direction adds that direction for its slot. Dead antennas are left out.
    Uncorrelated ones pass untouched. So do all slots for a receiver that is not `blind_to_antennas`, as
    it may count on knowing the channel model.
    """

    accepts = (Slot,)
    slots = Output(Slot)

    def __init__(self, receiver: Receiver[Any]) -> None:
        self._subspace = AntennaSubspace(receiver.waveform) if receiver.blind_to_antennas else None
        self._projected = self._dimensions = 0

    def work(self, slot: Slot) -> Slot:
        if self._subspace is None or slot.dropped or slot.basis is not None:
            return slot
        projection = self._subspace.project(slot.state.received, synchronous=slot.state.window is None)
        if projection is None:
            return slot
        received, basis = projection
        self._projected, self._dimensions = self._projected + 1, len(basis)
        return replace(slot, state=replace(slot.state, received=received), basis=basis)

    def counters(self) -> dict[str, int]:
        return {"projected_slots": self._projected, "projected_dimensions": self._dimensions}

"""A receiver as a user would write one, with a state of its own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from rxchain import JointReceiver
from rxchain.joint.state import JointState


class Note(NamedTuple):
    round: int


@dataclass(kw_only=True)
class NotedState(JointState):
    notes: list[Note]


class Noting(JointReceiver):
    """Gives a thousand decodes for each round, which shows that its steps ran and its state travelled."""

    def start(self, slot):
        return NotedState(**vars(super().start(slot)), notes=[])

    def estimate(self, state):
        super().estimate(state)
        state.notes.append(Note(state.rounds))

    def result(self, state):
        return replace(super().result(state), decodes=1000 * len({note.round for note in state.notes}))

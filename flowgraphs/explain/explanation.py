"""One slot explained, as values, as tables and as a picture."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

from flowgraphs.explain.outcomes import Comparison, UserReport
from flowgraphs.explain.trace import Round, trace_slot
from flowgraphs.tables import TextTable
from rxchain import Receiver, SlotResult
from txsim._support.arrays import Complexes
from txsim.files import parse_payload
from txsim.window import SlotWindow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Explanation:
    """What a receiver did with one slot. It prints as two tables."""

    result: SlotResult  # as `decode_slot` gives it
    rounds: list[
        Round
    ]  # `candidates`, `decodes`, `accepted` and `residual_db`; round 0 is the slot as it came
    users: list[UserReport]  # `outcome`, `payload`, `pilots`, `sinr_db`, `list_size` and the offsets of each
    causes: dict[str, str]  # why each missed payload was missed
    has_offsets: bool  # the receiver searched for each user's own carrier and timing

    def summary(self) -> str:
        """The number of users with each outcome."""
        counts = Counter(user.outcome for user in self.users)
        return ", ".join(f"{count} {outcome}" for outcome, count in counts.items()) or "nothing found"

    def figure(self, title: str = "") -> "Figure":
        """The picture, as a Matplotlib figure."""
        from flowgraphs.explain.picture import draw

        title = f"{title}\n{self.summary()}".strip()
        return draw(title, self.rounds, self.users, self.has_offsets)

    def __repr__(self) -> str:
        return "\n\n".join([*map(repr, self._tables()), self.summary()])

    def _repr_html_(self) -> str:
        return "".join(
            [f"<p>{escape(self.summary())}</p>", *(table._repr_html_() for table in self._tables())]
        )

    def _tables(self) -> Iterator[TextTable]:
        yield TextTable(
            ["round", "candidates", "decodes", "accepted", "residual over noise (dB)"],
            [
                [str(number), *map(str, each[:3]), f"{each.residual_db:.2f}"]
                for number, each in enumerate(self.rounds)
            ],
        )
        if self.users:
            headings = "user,outcome,payload,pilots,round,SINR (dB),list,carrier offset,timing offset,note"
            yield TextTable(
                headings.split(","), [[str(n), *self._cells(user)] for n, user in enumerate(self.users, 1)]
            )

    def _cells(self, user: UserReport) -> list[str]:
        offsets = (user.carrier_offset, user.timing_offset) if self.has_offsets else (None, None)
        pilots = " ".join("?" if row is None else str(row) for row in user.pilots)
        values = (
            user.outcome,
            user.payload,
            pilots,
            user.round,
            user.sinr_db,
            user.list_size,
            *offsets,
            user.note,
        )
        forms = ("", "", "", "", ".1f", "", "+.5f", "+.2f", "")
        return [
            "" if value is None else format(value, form) for value, form in zip(values, forms, strict=True)
        ]


def explain_slot(
    receiver: Receiver[Any],
    received: Complexes,
    window: SlotWindow | None = None,
    sent: Iterable[str] | None = None,
) -> Explanation:
    """Decode a slot (slot_length, antennas), or its `window`, and say what became of each user.

    Given the payloads `sent` in this slot, it also says why each missed one was missed: it was "not
    detected", "collided", was "too weak", or was "refused". The receiver is not shown them.
    """
    waveform, trace = receiver.waveform, trace_slot(receiver, received, window)
    truth = (
        None if sent is None else dict.fromkeys(parse_payload(each, waveform.payload_bits) for each in sent)
    )
    users = Comparison(waveform, trace, truth).reports()
    missed = set(truth or ()).difference(trace.result.payloads)
    return Explanation(
        result=trace.result,
        rounds=trace.rounds,
        users=users,
        causes={
            user.payload: user.outcome.value for user in users if user.payload and user.payload in missed
        },
        has_offsets=any(any(attempt.offsets) for attempt in trace.attempts),
    )

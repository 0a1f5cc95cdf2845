"""What became of each user. The truth is compared with a finished trace, and never reaches the receiver."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cache

import numpy as np

from flowgraphs.explain.trace import Attempt, Trace
from txsim import encoder
from txsim._support.arrays import Bits, Complexes, Reals
from txsim.waveform import Waveform
from txsim.whitening import messages_of

_BEYOND_CHANCE = 3  # standard deviations of a correlation


class UserOutcome(StrEnum):
    DECODED = "decoded"
    FALSE = "false"  # decoded, and not sent
    REFUSED = "refused"  # a word passed its CRC, and failed a later check
    COLLIDED = "collided"  # its pilots were found, but only together with another user's
    TOO_WEAK = "too weak"  # it was found on its own, and no list held its word
    NOT_DETECTED = "not detected"
    UNDECODED = "undecoded"  # a candidate that gave no message, when the truth is unknown
    FALSE_ALARM = "false alarm"  # the same, where nobody sent


@dataclass(frozen=True, kw_only=True)
class UserReport:
    """A user, or what the receiver took for one. Whatever is unknown is None."""

    outcome: UserOutcome
    payload: str | None
    pilots: tuple[int | None, ...]  # the Hadamard row of each stage
    round: int | None = None  # that gave its word, or else its best attempt
    sinr_db: float | None = (
        None  # after combining: measured against its word, or else the receiver's estimate
    )
    list_size: int | None = None  # that gave its word, or else the widest that was tried
    carrier_offset: float | None = None
    timing_offset: float | None = None
    note: str = ""
    symbols: Complexes | None = field(
        default=None, repr=False, compare=False
    )  # after combining, at unit power
    codeword: Bits | None = field(default=None, repr=False, compare=False)


class Comparison:
    """Relates the attempts of a trace to payloads: those decoded, and if known those `sent`."""

    def __init__(self, waveform: Waveform, trace: Trace, sent: Collection[str] | None) -> None:
        self.waveform, self.trace, self.sent = waveform, trace, sent
        self.word_of = cache(self._word_of)
        self.first_pass = {each.payload: each for each in reversed(trace.attempts) if each.payload}
        self.unsent_words = sorted(trace.withheld.difference(sent or ()))

    def reports(self) -> list[UserReport]:
        """By outcome, and the strongest first."""
        result = self.trace.result
        reports = [self._decoded(index) for index in range(len(result.payloads))]
        reports += [self._missed(payload) for payload in self.sent or () if payload not in result.payloads]
        reports += [self._unsent(payload) for payload in self.unsent_words]
        reports += self._leftovers([report.payload for report in reports if report.payload])
        order = list(UserOutcome)
        return sorted(reports, key=lambda each: (order.index(each.outcome), -(each.sinr_db or -np.inf)))

    def _unsent(self, payload: str) -> UserReport:
        report = self._report(UserOutcome.REFUSED, payload, self.first_pass.get(payload))
        return report if self.sent is None else replace(report, note="this word was not sent")

    def _decoded(self, index: int) -> UserReport:
        result = self.trace.result
        payload = result.payloads[index]
        outcome = UserOutcome.DECODED if self.sent is None or payload in self.sent else UserOutcome.FALSE
        return replace(
            self._report(outcome, payload, self.first_pass.get(payload)),
            carrier_offset=float(result.carrier_offsets[index]),
            timing_offset=float(result.timing_offsets[index]),
        )

    def _missed(self, payload: str) -> UserReport:
        attempts = [each for each in self.trace.attempts if self._concerns(each, payload)]
        alone = [each for each in attempts if not self._rivals(each, payload)]
        pilots, codeword = self.word_of(payload)
        best = max(alone or attempts, key=lambda each: _correlation(each.llrs, codeword), default=None)
        if best and not alone:
            outcome, note = UserOutcome.COLLIDED, f"with {self._rivals(best, payload)[0]}"
        elif payload in self.trace.withheld:
            outcome, note = UserOutcome.REFUSED, "its word explains too little of its signal"
        elif payload in self.first_pass:
            outcome, note = UserOutcome.REFUSED, "its word passed the CRC, but was not accepted"
        elif any(_shared(pilots, self.word_of(word)[0]) for word in self.unsent_words):
            outcome, note = UserOutcome.REFUSED, "a wrong word came from its pilots"
        elif best:
            outcome, note = UserOutcome.TOO_WEAK, ""
        else:
            found = max((_shared(pilots, each.pilots) for each in self.trace.attempts), default=0)
            outcome, note = (
                UserOutcome.NOT_DETECTED,
                f"a candidate had {found} of its pilots" if found else "",
            )
        widest = max((each.list_size for each in attempts), default=0)
        report = self._report(outcome, payload, self.first_pass.get(payload, best))
        return replace(report, note=note, list_size=widest or report.list_size)

    def _leftovers(self, payloads: list[str]) -> Iterator[UserReport]:
        """The candidates since the last round that accepted anyone, if they belong to none of these."""
        counts = [each.accepted for each in self.trace.rounds]
        settled = max(
            (number for number in range(1, len(counts)) if counts[number] > counts[number - 1]), default=0
        )
        candidates: dict[object, list[Attempt]] = {}
        for attempt in self.trace.attempts:
            if attempt.round > settled and attempt.payload not in payloads:
                candidates.setdefault((attempt.group, attempt.pilots), []).append(attempt)
        missed = set(payloads).difference(self.trace.result.payloads)
        cancelled = {self.word_of(payload)[0] for payload in self.trace.result.payloads}
        for attempts in candidates.values():
            if not any(self._concerns(attempts[-1], payload) for payload in missed):
                report = self._report(
                    UserOutcome.UNDECODED if self.sent is None else UserOutcome.FALSE_ALARM,
                    None,
                    attempts[-1],
                )
                note = "the cancellation residue of a decoded user" if report.pilots in cancelled else ""
                yield replace(report, list_size=max(each.list_size for each in attempts) or None, note=note)

    def _concerns(self, attempt: Attempt, payload: str) -> bool:
        """Whether a candidate has this user's pilots. The truth has no groups, so the data must tell."""
        pilots, codeword = self.word_of(payload)
        if any(row not in (None, own) for row, own in zip(attempt.pilots, pilots, strict=True)):
            return False
        least = _BEYOND_CHANCE / len(codeword) ** 0.5
        return self.waveform.groups == 1 or _correlation(attempt.llrs, codeword) > least

    def _rivals(self, attempt: Attempt, payload: str) -> list[str]:
        """The other users behind a candidate's pilots that had not been cancelled by its round."""
        return [
            other
            for other in self.sent or ()
            if other != payload
            and self._concerns(attempt, other)
            and not (
                other in self.first_pass
                and other in self.trace.result.payloads
                and self.first_pass[other].round < attempt.round
            )
        ]

    def _report(self, outcome: UserOutcome, payload: str | None, attempt: Attempt | None) -> UserReport:
        pilots, codeword = self.word_of(payload) if payload else ((), None)
        if attempt is None:
            return UserReport(outcome=outcome, payload=payload, pilots=pilots)
        sinr = attempt.sinr
        if codeword is not None:
            share = max(_correlation(attempt.llrs, codeword), 0) ** 2
            sinr = share / max(1 - share, 1e-9)
        # Even bits ride on the imaginary part.
        symbols = (attempt.llrs[1::2] + 1j * attempt.llrs[::2]).astype(np.complex64)
        return UserReport(
            outcome=outcome,
            payload=payload,
            pilots=pilots or attempt.pilots,
            round=attempt.round,
            sinr_db=float(10 * np.log10(max(sinr, 1e-3))),
            list_size=attempt.list_size or None,
            carrier_offset=attempt.offsets[0],
            timing_offset=attempt.offsets[1],
            symbols=symbols / max(float(np.sqrt(np.mean(np.abs(symbols) ** 2))), 1e-30),
            codeword=codeword,
        )

    def _word_of(self, payload: str) -> tuple[tuple[int | None, ...], Bits]:
        """A payload's pilots and codeword."""
        waveform, message = self.waveform, messages_of(self.waveform, [payload])
        codeword = waveform.code.encode(encoder.code_bodies(waveform, message))[0]
        return tuple(encoder.pilot_rows(waveform, message)[0].tolist()), codeword


def _shared(pilots: tuple[int | None, ...], others: tuple[int | None, ...]) -> int:
    return sum(row == other for row, other in zip(pilots, others, strict=True))


def _correlation(llrs: Reals, codeword: Bits) -> float:
    along = float(llrs @ (1 - 2.0 * codeword))
    return along / max(float(np.linalg.norm(llrs)) * len(llrs) ** 0.5, 1e-30)

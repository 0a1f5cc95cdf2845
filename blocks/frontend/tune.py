"""The block that finds the signal in a source's band, and gives that channel to the synchroniser."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from blocks.frontend.packets import SlotSymbols
from blocks.frontend.synchronize import Synchronize
from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from rxchain.receiver import Receiver
from rxchain.sync.conditioning.band_search import BandSearch, Channeliser
from rxchain.sync.conditioning.conversion import Band
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.window import OffsetRange

_CRYSTAL_ERROR = 100e-6  # of the radio frequency: the transmitter's and the receiver's together
_LEAST_REACH = 0.6  # of the symbol rate, to each side of a stated tuning
_NEAR_ENOUGH = 0.008  # of the symbol rate: the synchroniser's own search covers this
_OVERLAP = 1 / 8  # of a slot that goes through again, for the next one's earliest users and their pulses

logger = logging.getLogger("blocks.frontend")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What is known of a stream in hertz."""

    symbol_rate: float | None = None
    tune: float | None = None  # where the signal lies, from the stream's centre
    radio_frequency: float | None = None  # of that centre

    def search(
        self, receiver: Receiver[Any], band: Band, user_offsets: OffsetRange | None, live: bool = False
    ) -> BandSearch:
        """The search of the part of the band that this leaves open."""
        if self.tune is None:
            return BandSearch(receiver, band, user_offsets, live=live)
        if not self.symbol_rate:
            raise InputError("a tuning in hertz needs the sample rate or the symbol rate: state one of them")
        if not abs(self.tune) <= (edge := self.symbol_rate * band.samples_per_symbol / 2):
            raise InputError(
                f"the signal cannot lie {self.tune:+,.0f} Hz from the centre of a band of ±{edge:,.0f} Hz: "
                "give its distance from the centre, not its radio frequency"
            )
        reach = max(_LEAST_REACH, _CRYSTAL_ERROR * abs(self.radio_frequency or 0) / self.symbol_rate)
        return BandSearch(receiver, band, user_offsets, self.tune / self.symbol_rate, reach, live)

    def error(self, hertz: float) -> float | None:
        """How far a carrier lies from where it should, as a fraction of its radio frequency."""
        nominal = (self.radio_frequency or 0) + (self.tune or 0)
        return (hertz - (self.tune or 0)) / nominal if self.radio_frequency and nominal else None


class Tune(Block):
    """Samples → SlotSymbols: mixes, filters, decimates and cancels bursts, then calls `Synchronize`.

    While the synchroniser has no signal, the whole band is searched. When messages turn up elsewhere,
    the mixer moves there, and the last samples go through again. So the search holds nothing back.
    """

    accepts = (Samples,)
    symbols = Output(SlotSymbols)

    def __init__(
        self,
        receiver: Receiver[Any],
        band: Band,
        tuning: Tuning,
        frame_start: int | None = None,
        live: bool = False,
        file_index: Callable[[int], int] = int,
        user_offsets: OffsetRange | None = None,
    ) -> None:
        self.waveform, self.band, self.tuning, self.file_index = receiver.waveform, band, tuning, file_index
        self.live, self._slot_samples = live, self.waveform.slot_length * band.samples_per_symbol
        start = None if frame_start is None else frame_start / band.decimation
        self.synchronize = Synchronize(
            receiver, band.pulse, start, live, user_offsets=user_offsets, decimation=band.decimation
        )
        self._search = tuning.search(receiver, band, user_offsets, live)
        self._origin = round(start or 0)
        self._channeliser = Channeliser(self.waveform, band, self._search.near, self._origin)
        self._end: int | None = None  # of the source's samples so far
        self._given_to = self._received_to = 0  # where the last slot ends, and the last with a signal
        self._counts = dict.fromkeys(["lost_samples", "burst_slots", "mixer_moves"], 0)

    def warm_up(self) -> None:
        self.synchronize.warm_up()

    def work(self, packet: Samples) -> Iterator[SlotSymbols]:
        start, samples, period = packet.start, packet.samples, self._search.period
        if self._end is not None and start < self._end:
            yield from self.flush()
        if self._end is not None:
            self._counts["lost_samples"] += start - self._end
            if start // period > self._end // period and self._end % period:
                yield from self._check_tuning(packet.due)
        self._end = start + len(samples)
        if not self.band.shaped:  # its signal fills the band, so there is nothing to search
            yield from self._receive(self._channeliser.push(start, samples), packet.due)
            return
        for first, piece in self._search.keep(start, samples):
            yield from self._receive(self._channeliser.push(first, piece), packet.due)
            if (first + len(piece)) % period == 0:
                yield from self._check_tuning(packet.due)

    def flush(self) -> Iterator[SlotSymbols]:
        if self._end is not None:
            yield from self._check_tuning(0.0, last_chance=True)
        yield from self._receive(self._channeliser.finish(), 0.0)
        yield from self._counted(self.synchronize.flush())
        self._end, self._given_to, self._received_to = None, 0, 0

    def close(self) -> None:
        self.synchronize.close()

    def counters(self) -> dict[str, int]:
        counters, search = self.synchronize.counters(), self._search
        for name in ("skipped_samples", "unlocked_samples"):
            counters[name] = round(counters[name] * self.band.decimation)
        counters |= self._counts | {"band_trials": search.trials, "tuned": int(self.tuning.tune is not None)}
        carrier = None
        if "carrier_offset_ppm" in counters:
            carrier = self.band.wrapped(self._channeliser.converter.carrier + self._carrier())
            counters["carrier_offset_ppm"] = round(1e6 * carrier)
        elif search.refused is not None:
            counters["foreign_carrier_ppm"] = round(1e6 * search.refused)
        if self.band.shaped:
            counters["searched_band_ppm"] = round(1e6 * min(search.reach, self.band.samples_per_symbol / 2))
        if rate := self.tuning.symbol_rate:
            counters["symbol_rate_hz"] = round(rate)
            counters["sample_rate_hz"] = round(rate * self.band.samples_per_symbol)
            if carrier is not None:
                counters["carrier_offset_hz"] = round(carrier * rate)
                if (error := self.tuning.error(carrier * rate)) is not None:
                    counters["carrier_error_ppb"] = round(1e9 * error)
        return counters

    def _carrier(self) -> float:
        """The signal's, from the mixer's, or zero if there is no lock."""
        return self.synchronize.counters().get("carrier_offset_ppm", 0) / 1e6

    def _check_tuning(self, due: float, last_chance: bool = False) -> Iterator[SlotSymbols]:
        if not self.band.shaped:
            return
        converter, off_centre = self._channeliser.converter, self._carrier()
        if self.synchronize.tracking:
            self._received_to = self._given_to
            self._search.rest()
            if abs(off_centre) > converter.slack and not last_chance:
                yield from self._retune(converter.carrier + off_centre, due)
            return
        carrier = converter.carrier + off_centre
        confirmed = self.synchronize.synchronizer.locked or self._counts["mixer_moves"]
        found = self._search.survey(last_chance, self._received_to, known=carrier if confirmed else None)
        if found and abs(self.band.wrapped(found.carrier - carrier)) > _NEAR_ENOUGH:
            yield from self._retune(found.carrier, due)

    def _retune(self, carrier: float, due: float) -> Iterator[SlotSymbols]:
        yield from self._counted(self.synchronize.rewind())
        self._channeliser = Channeliser(self.waveform, self.band, carrier, self._origin)
        self._counts["mixer_moves"] += 1
        rate = self.tuning.symbol_rate
        place = f"{carrier * rate:+,.0f} Hz" if rate else f"{carrier:+.3f} symbol rates"
        logger.info("Tuned to a signal %s from the centre", place)
        for run in self._search.runs_from(self._received_to - round(_OVERLAP * self._slot_samples)):
            yield from self._receive(self._channeliser.push(*run), due)

    def _receive(self, runs: Iterable[tuple[int, Complexes]], due: float) -> Iterator[SlotSymbols]:
        for start, samples in runs:
            yield from self._counted(self.synchronize.work(Samples(start=start, samples=samples, due=due)))

    def _counted(self, slots: Iterable[SlotSymbols]) -> Iterator[SlotSymbols]:
        for slot in slots:
            self._given_to = slot.sample + math.floor(self._slot_samples)
            # A live stream's slots also go out while they are in doubt.
            if not self.live or self.synchronize.tracking:
                self._received_to = self._given_to
            self._counts["burst_slots"] += self._channeliser.hit(slot.sample, self._given_to)
            slot.sample = self.file_index(slot.sample)
            yield slot

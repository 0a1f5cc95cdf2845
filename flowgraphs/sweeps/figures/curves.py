"""What is simulated for the figures. The loads, groups and presets are those of the paper's Section IV."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.points import HIGHEST_EBN0_DB, Effort, Point
from rxchain import RECEIVERS, PaperReceiver
from txsim.channel.model import ChannelModel
from txsim.presets import PRESETS
from txsim.window import USUAL_OFFSETS, OffsetRange


class CurvePoint(NamedTuple):
    """One point of a curve."""

    preset: str
    users: int
    groups: int | None
    step_db: float  # wider at heavy loads, where PUPE falls slowly with Eb/N0
    weight: float  # times the usual messages: more where frames are cheap, fewer where they are dear
    offsets: OffsetRange = OffsetRange()
    first_guess_db: float | None = None


@dataclass(frozen=True)
class Curve:
    """Required Eb/N0 against users, for one scheme and receiver."""

    scheme: str
    receiver: str
    loads: list[CurvePoint]
    antennas: int | None = None  # None is the preset's

    @property
    def is_baseline(self) -> bool:
        """Whether the paper's analysis and its counts of multiplications are about this receiver."""
        return issubclass(RECEIVERS[self.receiver], PaperReceiver)

    def points(self, messages: int) -> list[Point]:
        points = []
        for load in self.loads:
            preset = PRESETS[load.preset]
            experiment = Experiment(
                waveform=preset.waveform,
                receiver=self.receiver,
                users=load.users,
                antennas=self.antennas or preset.antennas,
                ebn0_db=HIGHEST_EBN0_DB,
                groups=load.groups,
                model=ChannelModel(
                    user_carrier_offset=load.offsets.carrier, user_timing_offset=load.offsets.timing
                ),
            )
            points.append(
                Point(
                    "required-ebn0",
                    experiment,
                    preset.target_pupe,
                    Effort(messages=math.ceil(load.weight * messages), step_db=load.step_db),
                    load.first_guess_db,
                )
            )
        return points


def _at(
    preset: str, *users: int, groups: int | None = None, step_db: float = 0.25, weight: float = 1
) -> list[CurvePoint]:
    return [CurvePoint(preset, count, groups, step_db, weight) for count in users]


_heavy = partial(_at, step_db=1, weight=0.5)

_SHORT = [
    Curve(
        "MS-MRA",
        "paper",
        _at("short", 100, 250, weight=5)
        + _at("short", 400, step_db=0.5, weight=5)
        + _at("short", 500, 600, step_db=1, weight=5),
    ),
    Curve("MS-MRA-WOPBE", "paper", _at("short-wopbe", 100, 400) + _heavy("short-wopbe", 600)),
    Curve(
        "MSUG-MRA",
        "paper",
        _at("short", 500, groups=3, step_db=0.5)
        + _heavy("short", 600, 800, groups=6)
        + _heavy("short", 1000, groups=8)
        + _heavy("short", 1200, groups=10),
    ),
    Curve("MS-MRA", "joint", _at("short", 100, 400, 800)),
    Curve("MS-MRA-WOPBE", "joint", _at("short-wopbe", 100, 400, weight=0.3)),
    Curve(
        "MSUG-MRA",
        "joint",
        _at("short", 500, groups=3, step_db=0.5, weight=0.3) + _heavy("short", 1000, groups=8),
    ),
]
_LONG = [
    Curve("MS-MRA", "paper", _at("long", 100, 300, 500) + _heavy("long", 700, 800)),
    Curve(
        "MS-MRA-WOPBE",
        "paper",
        _at("long-wopbe", 100, 300) + _at("long-wopbe", 500, weight=0.3) + _heavy("long-wopbe", 800),
    ),
    Curve(
        "MSUG-MRA", "paper", _heavy("long-msug", 900, groups=6) + _heavy("long-msug", 1000, 1200, groups=18)
    ),
    Curve("MS-MRA", "joint", _at("long", 100, 300, 500, 800)),
    Curve("MS-MRA-WOPBE", "joint", _at("long-wopbe", 100, 300, weight=0.3)),
    Curve("MSUG-MRA", "joint", _heavy("long-msug", 900, 1200, groups=6)),
]
_TUNED = [Curve("MS-MRA on long-tuned", "joint", _at("long-tuned", 100, 300, 500, 800))]
_SINGLE = [
    Curve(
        "MS-SRA", "paper", _at("single", 100, 200) + _at("single-dense", 300) + _heavy("single-dense", 500)
    ),
    Curve(
        "MSUG-SRA",
        "paper",
        _at("single-dense", 500, groups=3, step_db=0.5)
        + _heavy("single-dense", 700, groups=3)
        + _heavy("single-dense", 900, 1500, groups=6),
    ),
    Curve(
        "MS-SRA",
        "joint",
        _at("single", 100, 200, weight=0.3) + _at("single-dense", 300, 500, step_db=0.5, weight=0.3),
    ),
    Curve("MSUG-SRA", "joint", _heavy("single-dense", 500, 700, groups=3)),
]
_ANTENNAS = [Curve("MS-MRA", "paper", _at("long", 100, 500, 800, weight=0.3), count) for count in (100, 200)]


def _own_offsets(preset: str, offsets: OffsetRange, guesses_db: dict[int, float]) -> list[CurvePoint]:
    return [CurvePoint(preset, users, None, 0.25, 1, offsets, guess) for users, guess in guesses_db.items()]


def _widening(name: str, sizes: tuple[float, ...]) -> Curve:
    """100 users, with one range at each of these sizes and the other as usual."""
    ranges = (replace(USUAL_OFFSETS, **{name: size}) for size in sizes)
    return Curve(name, "joint", [_own_offsets("long", offsets, {100: -12.75})[0] for offsets in ranges])


CARRIER_RANGES, TIMING_RANGES = (0.0005, 0.002, 0.01), (1.0, 4.0, 16.0)
_OFFSETS = [
    Curve(
        "long, synchronous", "joint", _own_offsets("long", OffsetRange(), {100: -13, 300: -12.5, 500: -12})
    ),
    *(
        Curve(f"{preset}, {USUAL_OFFSETS}", "joint", _own_offsets(preset, USUAL_OFFSETS, guesses_db))
        for preset, guesses_db in [
            ("long", {100: -12.75, 300: -12.25, 500: -11.75}),
            ("long-scrambled", {100: -12.75, 300: -12.5, 500: -12.0}),
        ]
    ),
    _widening("carrier", CARRIER_RANGES),
    _widening("timing", TIMING_RANGES),
]

DATASETS = {
    "short": _SHORT,
    "long": _LONG,
    "single": _SINGLE,
    "antennas": _ANTENNAS,
    "tuned": _TUNED,
    "offsets": _OFFSETS,
}

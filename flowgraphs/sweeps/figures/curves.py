"""What is simulated for the figures. The loads, groups and presets are those of the paper's Section IV."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from flowgraphs.sweeps.points import HIGHEST_EBN0_DB, Effort, Point
from flowgraphs.sweeps.trial import Trial
from txsim.presets import PRESETS


class Load(NamedTuple):
    """One point of a curve."""

    preset: str
    users: int
    groups: int | None
    step_db: float  # wider at heavy loads, where PUPE falls slowly with Eb/N0


@dataclass(frozen=True)
class Curve:
    """Required Eb/N0 against users, for one scheme and receiver."""

    scheme: str
    receiver: str
    loads: list[Load]
    antennas: int | None = None  # None is the preset's
    weight: int = 1  # times the usual messages, for a flat curve whose frames are cheap

    def points(self, messages: int) -> list[Point]:
        points = []
        for load in self.loads:
            preset = PRESETS[load.preset]
            trial = Trial(
                waveform=preset.waveform,
                receiver=self.receiver,
                users=load.users,
                antennas=self.antennas or preset.antennas,
                ebn0_db=HIGHEST_EBN0_DB,
                groups=load.groups,
            )
            points.append(
                Point(
                    "required-ebn0",
                    trial,
                    preset.target_pupe,
                    Effort(messages=self.weight * messages, step_db=load.step_db),
                )
            )
        return points


def _at(preset: str, users: Iterable[int], groups: int | None = None, step_db: float = 0.25) -> list[Load]:
    return [Load(preset, count, groups, step_db) for count in users]


DATASETS = {
    "short": [
        Curve(
            "MS-MRA",
            "paper",
            _at("short", [100, 250]) + _at("short", [400], step_db=0.5) + _at("short", [500, 600], step_db=1),
            weight=5,
        ),
        Curve(
            "MS-MRA-WOPBE", "paper", _at("short-wopbe", [100, 400]) + _at("short-wopbe", [600], step_db=0.5)
        ),
        Curve(
            "MSUG-MRA",
            "paper",
            _at("short", [500], 3, 0.5)
            + _at("short", [600, 800], 6, 1)
            + _at("short", [1000], 8, 1)
            + _at("short", [1200], 10, 1),
        ),
        Curve("MS-MRA", "joint", _at("short", [100, 400]) + _at("short", [800], step_db=0.5)),
        Curve("MS-MRA-WOPBE", "joint", _at("short-wopbe", [100, 400])),
    ],
    "long": [
        Curve(
            "MS-MRA",
            "paper",
            _at("long", [100, 300, 500]) + _at("long", [700], step_db=0.5) + _at("long", [800], step_db=1),
        ),
        Curve(
            "MS-MRA-WOPBE",
            "paper",
            _at("long-wopbe", [100, 300, 500]) + _at("long-wopbe", [800], step_db=0.5),
        ),
        Curve("MSUG-MRA", "paper", _at("long-msug", [900], 6, 1) + _at("long-msug", [1000, 1200], 18, 1)),
        Curve("MS-MRA", "joint", _at("long", [100, 300, 500, 800])),
        Curve("MS-MRA-WOPBE", "joint", _at("long-wopbe", [100, 500])),
    ],
    "antennas": [Curve("MS-MRA", "paper", _at("long", [100, 500, 800]), antennas) for antennas in (100, 200)],
    "single": [
        Curve(
            "MS-SRA",
            "paper",
            _at("single", [100, 200]) + _at("single-dense", [300]) + _at("single-dense", [500], step_db=1),
        ),
        Curve(
            "MSUG-SRA",
            "paper",
            _at("single-dense", [500], 3, 0.5)
            + _at("single-dense", [700], 3, 1)
            + _at("single-dense", [900, 1200, 1500], 6, 1),
        ),
        Curve(
            "MS-SRA",
            "joint",
            _at("single", [100, 200]) + _at("single-dense", [300]) + _at("single-dense", [500], step_db=0.5),
        ),
    ],
}

"""The paper's analysis as plain values: one for a point of a sweep, or all for `urasdr theory`."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.points import Point
from rxchain import PaperReceiver, theory
from txsim.channel.model import ChannelModel
from txsim.waveform import Waveform

_analysis = lru_cache(maxsize=4)(theory.Analysis)
_PARTS = ("pupe", "detection_probability", "collision_probability", "sinr_db", "decoding_error")


def predict(point: Point) -> float | None:
    """The PUPE or required Eb/N0 that the analysis gives for the paper's receiver, if it gives one."""
    experiment = point.experiment
    if (
        point.goal == "most-users"
        or experiment.model != ChannelModel()
        or experiment.poisson
        or experiment.allocation_refusal()
    ):
        return None
    try:
        analysis = _analysis(experiment.sent_waveform(), experiment.users, experiment.antennas)
    except theory.NotCoveredError:
        return None
    return (
        analysis.pupe(experiment.ebn0_db)
        if point.goal == "pupe"
        else analysis.required_ebn0_db(point.target_pupe)
    )


def full_prediction(
    waveform: Waveform,
    users: int,
    antennas: int,
    target_pupe: float,
    *,
    groups: int | None,
    ebn0_db: float | None,
) -> dict[str, Any]:
    """All that the paper says of a load. What it does not say is None, and `notes` gives the reason."""
    experiment = Experiment(
        waveform=waveform,
        receiver=PaperReceiver.name,
        users=users,
        antennas=antennas,
        ebn0_db=ebn0_db or 0,
        groups=groups,
    )
    Point("pupe", experiment, target_pupe).experiment.check()
    if groups is not None:
        waveform = replace(waveform, group_powers=(1.0,) * groups)
    prediction: dict[str, Any] = {
        "status": "ok",
        "users": users,
        "antennas": antennas,
        "target_pupe": target_pupe,
        **dict.fromkeys(["required_ebn0_db", "pupe_floor", "ebn0_db", *_PARTS]),
        "multiplications": theory.multiplications(waveform, users, antennas),
        "fasura_multiplications": theory.fasura_multiplications(users, antennas),
    }
    try:
        analysis = theory.Analysis(waveform, users, antennas)
    except theory.NotCoveredError as error:
        return prediction | {"status": "not covered", "notes": [str(error)]}
    required, floor, notes = analysis.required_ebn0_db(target_pupe), analysis.floor(), analysis.caveats()
    if required is None:
        prediction["status"] = "not reached"
        notes.insert(
            0,
            f"with {users} users the analysis levels off at PUPE {floor:.3g}, above {target_pupe:g}",
        )
    if (at_db := required if ebn0_db is None else ebn0_db) is not None:
        prediction |= {"ebn0_db": at_db} | dict(zip(_PARTS, _parts(analysis, at_db), strict=True))
    return prediction | {"required_ebn0_db": required, "pupe_floor": floor, "notes": notes}


def _parts(analysis: theory.Analysis, ebn0_db: float) -> list[float]:
    """PUPE, and its causes in the first round of a slot with the usual number of users."""
    waveform, antennas = analysis.waveform, analysis.antennas
    slot_users = 1 + round((analysis.users - 1) / waveform.slots)
    sinr = float(theory.mrc_sinr(waveform, antennas, ebn0_db, slot_users))
    return [
        analysis.pupe(ebn0_db),
        theory.detection_probability(waveform, antennas, ebn0_db),
        float(theory.collision_probabilities(waveform, np.array([slot_users]))[0, 0]),
        10 * math.log10(sinr),
        float(theory.decoding_error(waveform, sinr)),
    ]

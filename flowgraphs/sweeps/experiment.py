"""One simulated link, and the work that a sweep sends to its workers: some of that link's frames."""

import ast
import hashlib
import inspect
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from functools import cache, cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from flowgraphs.sweeps.tally import FrameCounts
from rxchain import Receiver
from rxchain.receiver import decode_rows
from rxchain.receivers import make_receiver, receiver_class
from txsim._support.errors import InputError
from txsim._support.user_classes import blaming
from txsim.channel.model import ChannelModel
from txsim.channel.propagation import Channel
from txsim.power_allocation import NoAllocationError, allocate_powers
from txsim.scoring import Score
from txsim.simulation import simulate_slots
from txsim.users import Population
from txsim.waveform import Link, Waveform


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """All that decides the outcome of a frame, but for its number."""

    waveform: Waveform
    receiver: str  # one of ours, or module:Class
    users: int
    antennas: int
    ebn0_db: float
    groups: int | None = None  # with the paper's allocation; None keeps the waveform's own powers
    model: ChannelModel = field(default_factory=ChannelModel)
    poisson: bool = False
    list_size: int | None = None  # None is the receiver's own default
    seed: int = 0
    receiver_fields: tuple[tuple[str, Any], ...] = ()  # names and values, beyond the list size

    def check(self) -> None:
        """Raise `InputError` now for what would fail in a worker. A load with no allocation is no error."""
        if self.seed < 0:
            raise InputError(f"the seed must be 0 or more, not {self.seed}")
        self.channel().check_size(self.waveform, self.population().count)
        self.make_receiver(self.waveform)
        self.allocation_refusal()

    def allocation_refusal(self) -> str:
        """Why this load has no group powers, or nothing if it has."""
        try:
            self.sent_waveform()
        except NoAllocationError as error:
            return str(error)
        return ""

    def sent_waveform(self) -> Waveform:
        if self.groups is None:
            return self.waveform
        return allocate_powers(
            self.waveform, self.groups, users=self.users, antennas=self.antennas, ebn0_db=self.ebn0_db
        )

    def population(self) -> Population:
        return Population(self.users, self.poisson)

    def channel(self) -> Channel:
        return Channel(antennas=self.antennas, ebn0_db=self.ebn0_db, model=self.model)

    def make_receiver(self, waveform: Waveform) -> Receiver[Any]:
        link = Link(users=self.users, ebn0_db=self.ebn0_db)
        return make_receiver(self.receiver, waveform, link, self.list_size, **dict(self.receiver_fields))

    def settings(self) -> dict[str, Any]:
        """Every setting under its own name, with those of the waveform, the channel and the receiver."""
        settings = {each.name: getattr(self, each.name) for each in fields(self)}
        waveform, model = asdict(settings.pop("waveform")), dict(vars(settings.pop("model")))
        own = {f"receiver.{name}": value for name, value in settings.pop("receiver_fields")}
        if (fading := model["fading"]) is not None:
            kind = type(fading)
            model["fading"] = kind.__name__ if _is_ours(kind) else f"{kind.__module__}:{kind.__name__}"
            values = (
                {each.name: getattr(fading, each.name) for each in fields(fading)}
                if is_dataclass(fading)
                else {}
            )
            own |= {
                f"channel.{name}": value
                for name, value in values.items()
                if isinstance(value, int | float | str)
            }
        return settings | waveform | model | own

    @cached_property
    def key(self) -> str:
        """Differs if any setting does. Files of channels, and a user's code, count by their content."""
        settings = self.settings()
        for name, digest in self.model.digests().items():
            settings[name if name in settings else f"channel.{name}"] = digest
        classes: list[type] = [receiver_class(self.receiver), type(self.model.fading)]
        if code := [source for kind in classes for source in _code_of(kind)]:
            settings["code"] = code
        # Defaults are left out, so that a release with one more setting still resumes older results.
        defaults = asdict(ChannelModel()) | asdict(Waveform()) | {"groups": None, "poisson": False}
        return fingerprint(
            {name: value for name, value in settings.items() if (name, value) not in defaults.items()}
        )

    @property
    def journal_key(self) -> str:
        """Release 1.0.0 simulated users' offsets another way, and its frames must not be mixed with ours."""
        return f"{self.key}-oversampled" if self.model.user_offsets else self.key


def fingerprint(settings: object) -> str:
    """A short name for plain data. It begins with a letter, or a spreadsheet might take it for a number."""
    numbers_alike = json.loads(json.dumps(settings), parse_float=_plainest)
    return "k" + hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()[:15]


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in {"rxchain", "txsim", *sys.stdlib_module_names}


@cache
def _code_of(kind: type) -> list[str]:
    """The modules that define a user's class and its bases, without their comments and layout."""
    sources = []
    for module in dict.fromkeys(base.__module__ for base in kind.__mro__ if not _is_ours(base)):
        with suppress(OSError, TypeError):  # a compiled module has no source
            sources.append(ast.unparse(ast.parse(inspect.getsource(sys.modules[module]))))
    return sources


def _plainest(text: str) -> float:
    return int(value) if (value := float(text)).is_integer() else value


def run_frames(experiment: Experiment, frames: Sequence[int]) -> list[FrameCounts]:
    """Simulate, decode and score the frames with these numbers."""
    _use_one_blas_thread()
    waveform = experiment.sent_waveform()
    receiver, population, channel = (
        experiment.make_receiver(waveform),
        experiment.population(),
        experiment.channel(),
    )
    counts = []
    for frame in frames:
        with blaming(type(channel.model.fading or channel)):
            sent, slots, window = simulate_slots(waveform, population, channel, frame, experiment.seed)
        with blaming(type(receiver)):
            results = [decode_rows(receiver, slot, window) for slot in slots]
        decoded = {payload for result in results for payload in result.payloads}
        score = Score()
        score.add_frame(sent.payloads, decoded)
        decodes = sum(result.decodes for result in results)
        counts.append(FrameCounts(score.sent, score.missed, len(decoded), score.false, decodes))
    return counts


@cache
def _use_one_blas_thread() -> None:
    """More threads are slower on small matrices, and would change the rounding from one worker to another."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    threadpool_limits(1)

"""One simulated link, and the work that a sweep sends to its workers: some of that link's frames."""

import ast
import hashlib
import inspect
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from flowgraphs.sweeps.tally import FrameCounts
from rxchain import RECEIVERS, Receiver
from rxchain.receivers import make_receiver, receiver_class
from txsim._support.errors import InputError
from txsim._support.user_classes import describe_failure
from txsim.channel.model import ChannelModel, read_vectors
from txsim.channel.propagation import Channel
from txsim.power_allocation import NoAllocationError, allocate_powers
from txsim.scoring import Score
from txsim.simulation import simulate_frame, split_slots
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
        """Every setting under its own name, with those of the waveform and the channel model."""
        settings = asdict(self)
        waveform, model = settings.pop("waveform"), settings.pop("model")
        own = {f"receiver.{name}": value for name, value in settings.pop("receiver_fields")}
        return settings | waveform | model | own

    @cached_property
    def key(self) -> str:
        """Differs if any setting does. Files of channels, and a user's code, count by their content."""
        settings = self.settings()
        if self.receiver not in RECEIVERS:
            settings["receiver_code"] = _code_of(receiver_class(self.receiver))
        if self.model.vectors is not None:
            settings["vectors"] = hashlib.sha256(read_vectors(self.model.vectors).tobytes()).hexdigest()
        # Defaults are left out, so that a release with one more setting still resumes older results.
        defaults = asdict(ChannelModel()) | asdict(Waveform()) | {"groups": None, "poisson": False}
        return fingerprint(
            {name: value for name, value in settings.items() if (name, value) not in defaults.items()}
        )


def fingerprint(settings: object) -> str:
    """A short name for plain data. It begins with a letter, or a spreadsheet might take it for a number."""
    numbers_alike = json.loads(json.dumps(settings), parse_float=_plainest)
    return "k" + hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()[:15]


@cache
def _code_of(kind: type) -> list[str]:
    """The modules that define a user's class and its bases, without their comments and layout."""
    names = dict.fromkeys(base.__module__ for base in kind.__mro__)
    sources = []
    for name in names:
        if name.partition(".")[0] not in {"rxchain", "txsim", *sys.stdlib_module_names}:
            with suppress(OSError, TypeError):  # a compiled module has no source
                sources.append(ast.unparse(ast.parse(inspect.getsource(sys.modules[name]))))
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
        sent, samples = simulate_frame(waveform, population, channel, frame, experiment.seed)
        with _blaming(type(receiver)):
            results = [receiver.decode_slot(slot) for slot in split_slots(waveform, samples)]
        decoded = {payload for result in results for payload in result.payloads}
        score = Score()
        score.add_frame(sent.payloads, decoded)
        decodes = sum(result.decodes for result in results)
        counts.append(FrameCounts(score.sent, score.missed, len(decoded), score.false, decodes))
    return counts


@contextmanager
def _blaming(kind: type) -> Iterator[None]:
    """Say where a receiver failed, since a worker's traceback is not shown."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise RuntimeError(f"{kind.__name__} failed: {describe_failure(error, kind.__module__)}") from error


@cache
def _use_one_blas_thread() -> None:
    """More threads are slower on small matrices, and would change the rounding from one worker to another."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    threadpool_limits(1)

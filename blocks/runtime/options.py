"""How a graph is run, as opposed to what it computes."""

import math
from dataclasses import dataclass
from pathlib import Path

from blocks.runtime.process.cores import usable_cores
from blocks.runtime.transport.addresses import metrics_address, tcp_address
from txsim._support.errors import InputError

LAYOUTS = ("workers", "threads", "processes")
MAX_WORKERS = 256
_MOST_BY_DEFAULT = 4  # each costs about 200 MB, and one thread feeds them all


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Placement, overload, supervision and monitoring. None of these changes what a slot decodes to."""

    layout: str = "workers"
    workers: int | None = None  # on this machine; by default one for each core, up to four
    max_delay: float = 1.0  # seconds that a slot of a live stream may queue before it is dropped
    hang_timeout: float = 20.0  # seconds without an answer before a busy worker is replaced
    quarantine: Path = Path("quarantine")  # the folder for slots that kill workers
    bind: str | None = None  # where remote workers may join: PORT, HOST:PORT or tcp://HOST:PORT
    keys: Path | None = None  # the receiver's key file
    insecure: bool = False  # allows listening beyond loopback with no keys
    metrics: str | None = None  # where to serve Prometheus metrics: PORT or HOST:PORT
    log_interval: float | None = None  # seconds between lines of status in the log
    trace: bool = False  # keep the time of every call, for the profiler

    def __post_init__(self) -> None:
        if self.layout not in LAYOUTS:
            raise InputError(f"unknown layout {self.layout!r}: choose {', '.join(LAYOUTS)}")
        for name in ("max_delay", "hang_timeout", "log_interval"):
            if (seconds := getattr(self, name)) is not None and not 0 < seconds < math.inf:
                raise InputError(
                    f"--{name.replace('_', '-')} must be a positive number of seconds, not {seconds}"
                )
        if self.layout != "workers" and (self.bind is not None or self.workers is not None):
            raise InputError(f"the {self.layout} layout has no workers: leave out --workers and --bind")
        if self.workers is not None and not (0 if self.bind else 1) <= self.workers <= MAX_WORKERS:
            raise InputError(
                f"--workers must be from 1 to {MAX_WORKERS}, or 0 with --bind, not {self.workers}"
            )
        if self.bind is not None:
            tcp_address(self.bind, protected=self.keys is not None or self.insecure)
        elif self.keys is not None:
            raise InputError("--keys protects the socket for remote workers: open one with --bind")
        if self.metrics is not None:
            metrics_address(self.metrics, insecure=self.insecure)

    @property
    def local_workers(self) -> int:
        """The number of workers that the receiver starts itself."""
        if self.layout != "workers":
            return 0
        return min(usable_cores(), _MOST_BY_DEFAULT) if self.workers is None else self.workers

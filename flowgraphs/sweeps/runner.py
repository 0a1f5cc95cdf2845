"""Runs the procedures of many points at once, and shares their frames out among workers."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass

from flowgraphs.sweeps.journal import Journal
from flowgraphs.sweeps.points import Finding, Point
from flowgraphs.sweeps.pools import Pool
from flowgraphs.sweeps.search import Procedure, Request, find
from flowgraphs.sweeps.tally import FrameCounts, Tally
from flowgraphs.sweeps.trial import Trial, run_frames

_TASK_MESSAGES = 500  # enough to hide the cost of sending a task, and little to lose in an interruption
_TASK_FRAMES = 25


@dataclass
class _Job:
    point: Point
    procedure: Procedure[Finding]
    request: Request | None = None


class Runner:
    """Each frame is run once: its counts go to the journal, and every request is answered from there."""

    def __init__(self, pool: Pool, journal: Journal, on_frames: Callable[[Trial], None]) -> None:
        self._pool, self._journal, self._on_frames = pool, journal, on_frames
        self._tasks: dict[Future[list[FrameCounts]], tuple[Trial, list[int]]] = {}
        self._wanted: dict[tuple[str, int], Trial] = {}  # frames that no worker has yet, oldest first
        self._running: set[tuple[str, int]] = set()
        self._warm = False

    def run(self, points: Iterable[Point]) -> Iterator[tuple[Point, Finding]]:
        """Yield each point as it is finished."""
        waiting, jobs = deque(points), deque[_Job]()
        while waiting or jobs:
            if waiting and not self._wanted and len(self._tasks) < self._capacity():
                point = waiting.popleft()
                jobs.append(_Job(point, find(point)))
            else:
                self._collect()
            for _ in range(len(jobs)):
                job = jobs.popleft()
                if finding := self._advance(job):
                    yield job.point, finding
                else:
                    jobs.append(job)
            self._submit()

    def _capacity(self) -> int:
        size = self._pool.size()  # fails if there are no workers to wait for
        # The first task runs alone, so that kernels are compiled once and not by every worker.
        return size if self._warm else 1

    def _advance(self, job: _Job) -> Finding | None:
        """Take a procedure as far as the known frames allow, and note the frames that it then lacks."""
        try:
            job.request = job.request or next(job.procedure)
            while True:
                trial, frames = job.request
                known = self._journal.frames(trial.key)
                if missing := [(trial.key, frame) for frame in range(frames) if frame not in known]:
                    self._wanted |= {frame: trial for frame in missing if frame not in self._running}
                    return None
                job.request = job.procedure.send(
                    Tally([known[k] for k in range(frames)], trial.waveform.slots)
                )
        except StopIteration as stop:
            return stop.value

    def _submit(self) -> None:
        while self._wanted and (idle := self._capacity() - len(self._tasks)) > 0:
            trial = next(iter(self._wanted.values()))
            size = min(_TASK_MESSAGES / max(trial.users, 1), _TASK_FRAMES, len(self._wanted) / idle)
            frames = [frame for key, frame in self._wanted if key == trial.key][: math.ceil(size)]
            for frame in frames:
                del self._wanted[trial.key, frame]
                self._running.add((trial.key, frame))
            self._tasks[self._pool.executor.submit(run_frames, trial, frames)] = trial, frames

    def _collect(self) -> None:
        # The timeout lets workers that have joined a cluster be noticed.
        for task in wait(self._tasks, timeout=5, return_when=FIRST_COMPLETED).done:
            trial, frames = self._tasks.pop(task)
            self._journal.add(trial.key, dict(zip(frames, task.result(), strict=True)))
            self._running -= {(trial.key, frame) for frame in frames}
            self._warm = True
            self._on_frames(trial)

"""Runs a sweep: the procedures of many points at once, with their frames shared out among workers."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from flowgraphs.sweeps.experiment import Experiment, run_frames
from flowgraphs.sweeps.journal import Journal
from flowgraphs.sweeps.points import Finding, Point
from flowgraphs.sweeps.pools import Pool
from flowgraphs.sweeps.results import Results, Row, predates_offset_search
from flowgraphs.sweeps.search import Procedure, Request, find
from flowgraphs.sweeps.tally import ErrorTally, FrameCounts
from txsim._support.text import counted

_log = logging.getLogger(__name__)

_TASK_MESSAGES = 500  # enough to hide the cost of sending a task, and little to lose in an interruption
_TASK_FRAMES = 25


def run_sweep(
    points: Sequence[Point],
    path: Path,
    pool: AbstractContextManager[Pool],
    on_progress: Callable[[int, Experiment], None] = lambda finished, experiment: None,
) -> list[Row]:
    """Find the points that the CSV file at `path` lacks, and return a row for every point.

    The pool is entered only if there is work. `on_progress` hears the points finished, and what ran last.
    """
    for point in points:
        point.experiment.check()
    results = Results(path, points)
    if older := sum(map(predates_offset_search, results.rows())):
        _log.warning(
            f"{path} has {counted(older, 'point')} with users' offsets from another release, 1.0.0, which "
            "simulated offsets more coarsely and did not search for them. They are kept, but cannot be "
            "compared with new points: choose another --out to measure them again"
        )
    if all(point in results for point in points):
        return results.rows()
    with Journal(path.with_name(f"{path.name}.journal")) as journal, pool as workers:
        results = Results(path, points)  # another sweep may have written until the journal was locked
        runner = Runner(workers, journal, lambda experiment: on_progress(len(results), experiment))
        for point, finding in runner.run(
            {point.key: point for point in points if point not in results}.values()
        ):
            results.add(point, finding)
            on_progress(len(results), finding.experiment)
    return results.rows()


@dataclass
class _OpenPoint:
    point: Point
    procedure: Procedure[Finding]
    request: Request | None = None


class Runner:
    """Each frame is run once: its counts go to the journal, and every request is answered from there."""

    def __init__(self, pool: Pool, journal: Journal, on_frames: Callable[[Experiment], None]) -> None:
        self._pool, self._journal, self._on_frames = pool, journal, on_frames
        self._tasks: dict[Future[list[FrameCounts]], tuple[Experiment, list[int]]] = {}
        self._wanted: dict[tuple[str, int], Experiment] = {}  # frames that no worker has yet, oldest first
        self._running: set[tuple[str, int]] = set()
        self._warm = False

    def run(self, points: Iterable[Point]) -> Iterator[tuple[Point, Finding]]:
        """Yield each point as it is finished."""
        waiting, jobs = deque(points), deque[_OpenPoint]()
        while waiting or jobs:
            if waiting and not self._wanted and len(self._tasks) < self._capacity():
                point = waiting.popleft()
                jobs.append(_OpenPoint(point, find(point)))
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

    def _advance(self, job: _OpenPoint) -> Finding | None:
        """Take a procedure as far as the known frames allow, and note the frames that it then lacks."""
        try:
            job.request = job.request or next(job.procedure)
            while True:
                experiment, frames = job.request
                known = self._journal.frames(experiment.journal_key)
                if missing := [
                    (experiment.journal_key, frame) for frame in range(frames) if frame not in known
                ]:
                    self._wanted |= {frame: experiment for frame in missing if frame not in self._running}
                    return None
                job.request = job.procedure.send(
                    ErrorTally([known[k] for k in range(frames)], experiment.waveform.slots)
                )
        except StopIteration as stop:
            return stop.value

    def _submit(self) -> None:
        while self._wanted and (idle := self._capacity() - len(self._tasks)) > 0:
            experiment = next(iter(self._wanted.values()))
            size = min(_TASK_MESSAGES / max(experiment.users, 1), _TASK_FRAMES, len(self._wanted) / idle)
            frames = [frame for key, frame in self._wanted if key == experiment.journal_key][
                : math.ceil(size)
            ]
            for frame in frames:
                del self._wanted[experiment.journal_key, frame]
                self._running.add((experiment.journal_key, frame))
            self._tasks[self._pool.executor.submit(run_frames, experiment, frames)] = experiment, frames

    def _collect(self) -> None:
        # The timeout lets workers that have joined a cluster be noticed.
        for task in wait(self._tasks, timeout=5, return_when=FIRST_COMPLETED).done:
            experiment, frames = self._tasks.pop(task)
            self._journal.add(experiment.journal_key, dict(zip(frames, task.result(), strict=True)))
            self._running -= {(experiment.journal_key, frame) for frame in frames}
            self._warm = True
            self._on_frames(experiment)

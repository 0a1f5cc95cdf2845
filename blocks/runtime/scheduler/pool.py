"""The loop fused inside each of several workers: who gets which job, and what happens when one is lost."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from blocks.runtime import slots
from blocks.runtime.errors import BlockError
from blocks.runtime.process.supervisor import Supervisor
from blocks.runtime.scheduler.gate import Entry, Gate
from blocks.runtime.slots import SlotInput
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.transport import wire
from blocks.runtime.transport.listener import Listener
from blocks.runtime.transport.messages import Done, JobBatch, Ping, Ready
from blocks.runtime.transport.sockets import TICK

MAX_CRASHES = 3
_BATCH_SECONDS = 0.016  # hides the cost of a message; a stream with no backlog sends each slot alone
_LIVE_BATCH_SECONDS = 0.004  # a batch's first slot waits for its last
_LARGEST_BATCH = 16

log = logging.getLogger(__name__)


@dataclass
class Worker:
    name: str
    listener: Listener
    peer: bytes
    remote: bool
    batches: deque[list[Entry]] = field(default_factory=deque)  # the one in hand, and at most one more
    busy_since: float = 0.0
    isolated: bool = False  # it has a job that was in a lost worker's hands, and must have no other


class WorkerPool:
    def __init__(
        self,
        gate: Gate,
        supervisor: Supervisor,
        local: Listener,
        remote: Listener | None,
        statistics: Statistics,
        hang_timeout: float,
        quarantine: Callable[[SlotInput], str],
    ) -> None:
        self._listeners = [local, remote] if remote else [local]
        self.sockets = [socket for listener in self._listeners for socket in listener.sockets]
        self._gate, self._supervisor, self._local, self._remote = gate, supervisor, local, remote
        self._statistics, self._hang_timeout, self._quarantine = statistics, hang_timeout, quarantine
        self._workers: dict[tuple[bool, bytes], Worker] = {}
        self._retries: deque[Entry] = deque()
        self._job_seconds = _BATCH_SECONDS
        self._supervised = 0.0
        statistics.count("worker_restarts", 0)

    def is_ready(self) -> bool:
        return not self._supervisor.starting and bool(self._workers)

    def collect(self, readable: Mapping[Any, int]) -> None:
        for peer, message in self._local.receive(readable):
            self._hear_local(peer, message)
        if self._remote:
            for peer, message in self._remote.receive(readable):
                self._hear_remote(self._remote, peer, message)
        if time.monotonic() - self._supervised >= TICK:
            self._supervised = time.monotonic()
            self._supervise()

    def dispatch(self) -> bool:
        waiting, workers = self._gate.waiting, list(self._workers.values())
        seconds = _LIVE_BATCH_SECONDS if self._gate.is_live else _BATCH_SECONDS
        largest = max(1, min(_LARGEST_BATCH, int(seconds / self._job_seconds)))
        self._gate.credit = 4 * largest * max(1, len(workers)) + 2
        for in_hand in (0, 1):
            for worker in workers:
                if len(worker.batches) != in_hand or worker.isolated or not self._is_member(worker):
                    continue
                if self._retries and not in_hand:
                    self._send(worker, [self._retries.popleft()], isolated=True)
                # A second batch hides the round trip, but might wait behind a slow slot: only in a backlog.
                elif not self._retries and len(waiting) > in_hand * len(workers):
                    self._send(worker, self._take(min(largest, math.ceil(len(waiting) / len(workers)))))
        return any(not worker.batches for worker in self._workers.values())

    def dismiss(self) -> None:
        for worker in list(self._workers.values()):
            if not worker.batches:
                self._send(worker, [])

    def is_busy(self) -> bool:
        return any(worker.batches for worker in self._workers.values())

    def _take(self, count: int) -> list[Entry]:
        depth, entries = len(self._gate.waiting), self._gate.take(count, len(self._workers))
        for entry in entries:
            self._statistics.count_wait(entry.job.block, entry.admitted, depth)
        return entries

    def _send(self, worker: Worker, entries: list[Entry], isolated: bool = False) -> None:
        now = time.monotonic()
        if worker.remote:
            batch = JobBatch([self._gate.portable(entry.job) for entry in entries], 0.0)
        else:
            batch = JobBatch([entry.job for entry in entries], now)
        if not worker.listener.send(worker.peer, batch):
            self._retries += entries
            self._lose(worker, "has gone")
            return
        if not worker.batches:
            worker.busy_since = now
        worker.batches.append(entries)
        worker.isolated = isolated

    def _hear_local(self, peer: bytes, message: Any) -> None:
        if isinstance(message, wire.ForeignMessage):
            self._local.refused()
        elif isinstance(message, wire.WireError):
            raise BlockError("worker", str(message))
        elif isinstance(message, Ready):
            if self._supervisor.has(message.name):
                self._supervisor.confirm(message.name)
                self._enrol(Worker(message.name, self._local, peer, remote=False))
        elif worker := self._workers.get((False, peer)):
            self._accept(worker, message)

    def _hear_remote(self, listener: Listener, peer: bytes, message: Ready | Done) -> None:
        worker = self._workers.get((True, peer))
        if isinstance(message, Ready) and not worker:
            self._enrol(Worker(message.name, listener, peer, remote=True))
            log.info("remote worker %s has joined", message.name)
        elif not (isinstance(message, Done) and worker and self._accept(worker, message)):
            listener.refused()

    def _accept(self, worker: Worker, done: Done) -> bool:
        """Settle a batch, if it is the one that this worker was given."""
        sequences = [item.sequence for item in done.items]
        if not worker.batches or sequences != [entry.job.sequence for entry in worker.batches[0]]:
            return False
        for entry, item in zip(worker.batches.popleft(), done.items, strict=True):
            self._gate.settle(entry, item.exits)
        for readings in done.readings:
            self._statistics.add(readings)
        now = time.monotonic()
        self._job_seconds += 0.2 * ((now - worker.busy_since) / max(1, len(sequences)) - self._job_seconds)
        worker.busy_since, worker.isolated = now, False
        return True

    def _supervise(self) -> None:
        for name, fate in self._supervisor.lost():
            if worker := next((w for w in self._workers.values() if w.name == name and not w.remote), None):
                self._lose(worker, fate)
            else:
                self._restart(name, fate)
                self._local.excuse_any_hang_up()
        for worker in list(self._workers.values()):
            crashes = max((entry.crashes for batch in worker.batches for entry in batch), default=0)
            # A slot that is only slow gets twice as long each time.
            patience = self._hang_timeout * 2**crashes
            if worker.batches and time.monotonic() - worker.busy_since > patience:
                self._lose(worker, f"gave no answer for {patience:g} s (see --hang-timeout)")
            elif worker.remote and not worker.listener.send(worker.peer, Ping()):
                self._lose(worker, "has gone")
        for listener in self._listeners:
            listener.count_hang_ups()

    def _enrol(self, worker: Worker) -> None:
        self._workers[worker.remote, worker.peer] = worker
        self._statistics.workers = len(self._workers)

    def _is_member(self, worker: Worker) -> bool:
        return (worker.remote, worker.peer) in self._workers

    def _lose(self, worker: Worker, fate: str) -> None:
        del self._workers[worker.remote, worker.peer]
        self._statistics.workers = len(self._workers)
        worker.listener.excuse_hang_up()
        if worker.remote:
            log.warning("remote worker %s %s", worker.name, fate)
            self._statistics.count("remote_workers_lost")
        else:
            self._restart(worker.name, fate)
        entries = [entry for batch in worker.batches for entry in batch if entry.exits is None]
        if len(entries) == 1:
            entries[0].crashes += 1
            if entries[0].crashes >= MAX_CRASHES:
                self._give_up(entries.pop())
        self._statistics.count("retried_slots", len(entries))
        self._retries = deque(sorted([*self._retries, *entries], key=lambda entry: entry.job.sequence))

    def _restart(self, name: str, fate: str) -> None:
        self._statistics.count("worker_restarts")
        self._supervisor.replace(name, fate)

    def _give_up(self, entry: Entry) -> None:
        job = self._gate.portable(entry.job)
        packet = wire.decode([job.header, *job.frames])
        outcome = self._quarantine(packet) if isinstance(packet, SlotInput) else "it was not saved"
        log.error(
            "slot %d of the stream has cost %d workers, and is skipped: %s",
            job.sequence,
            MAX_CRASHES,
            outcome,
        )
        self._gate.settle(entry, [], slots.POISON)

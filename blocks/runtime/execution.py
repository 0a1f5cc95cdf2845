"""One run of a graph: builds its stages, starts them together, watches them, and clears up."""

import contextlib
import functools
import logging
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

import zmq

from blocks.runtime.assembly import Assembly
from blocks.runtime.errors import BlockError, Halted, blame
from blocks.runtime.options import RunOptions
from blocks.runtime.process.control import raised, relay
from blocks.runtime.process.tuning import real_time
from blocks.runtime.report import Report
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.topology import Topology
from blocks.runtime.transport.messages import Failure, Finished, Log, Readings, Ready
from blocks.runtime.transport.sockets import TICK, TICK_MS, Network, Wakeup
from txsim._support.errors import InputError

# Seconds after an interrupt at which the loop drops its slots, stages stop waiting, and all leave.
_ABANDON_AFTER, _CUT_AFTER, _HALT_AFTER = 0.7, 0.95, 1.2

log = logging.getLogger(__name__)


class Execution:
    def __init__(self, topology: Topology, options: RunOptions, frames: int | None) -> None:
        wiring = topology.wiring()
        self.streaming = threading.Event()
        self.over = threading.Event()
        self.error: BaseException | None = None
        self.warming_up = False
        self._topology, self._wiring, self._options, self._frames = topology, wiring, options, frames
        self._statistics = Statistics(wiring, options.layout, options.trace)
        self._network = Network(secrets.token_bytes(8))
        self._flags = self._network.flags
        self._wakeup = Wakeup()
        self._cleanup = contextlib.ExitStack()
        self._shared = contextlib.ExitStack()  # what the stages' threads use
        self._threads: list[threading.Thread] = []
        self._running: set[str] = set()  # threads and processes that have yet to finish
        self._cold: set[str] = set()  # processes that have yet to warm up
        self._ended = "finished"
        self._interrupted_at: float | None = None

    def start(self) -> None:
        """Warm up the local blocks in this thread, and leave the rest to another."""
        try:
            for last_step in (self.streaming.set, self.over.set, self._wakeup.close):
                self._cleanup.callback(last_step)
            self._shared.callback(self._network.close)
            self._assembly = Assembly(
                self._topology, self._wiring, self._options, self._network, self._statistics, self._cleanup
            )
            self._shared.callback(self._assembly.close_gate)
            self._serve_metrics()
            self._warm_up()
        except BaseException as error:
            self._fail(error)
            for block in self._topology.blocks:  # no stage has run, to close its own
                if block.local:
                    with contextlib.suppress(Exception):
                        block.close()
            self._close()
            raise
        threading.Thread(target=self._supervise, name="supervisor", daemon=True).start()

    def stop(self) -> None:
        if not self._flags.stop and not self._flags.halt and not self.over.is_set():
            self._ended = "stopped"
        self._flags.stop = True
        self._wakeup.set()

    def interrupt(self) -> None:
        """Stop, with a limit on the time to drain. A second call ends the wait. Safe in a signal handler."""
        now = time.monotonic()
        self._interrupted_at = (
            now if self._interrupted_at is None else min(self._interrupted_at, now - _ABANDON_AFTER)
        )
        self.stop()
        if self._ended == "stopped":
            self._ended = "interrupted"

    def report(self) -> Report:
        return self._statistics.report(self._ended if self.over.is_set() else "running")

    def _serve_metrics(self) -> None:
        if self._options.metrics is not None:
            from blocks.runtime.telemetry.metrics import serve_metrics  # only this needs an HTTP server

            self._cleanup.enter_context(
                serve_metrics(self._options, self.report, self._statistics.count_refusal)
            )

    def _warm_up(self) -> None:
        with self._assembly.launch() as meters, contextlib.suppress(KeyboardInterrupt):
            try:
                self.warming_up = True  # compiling can take a minute, so a signal breaks into it
                for meter in meters:
                    if not self._flags.stop:
                        meter.warm_up()
            finally:
                self.warming_up = False

    def _supervise(self) -> None:
        try:
            with real_time():
                self._watch()
        except BaseException as error:
            self._fail(error)
        finally:
            self._close()

    def _watch(self) -> None:
        assembly = self._assembly
        self._cold, self._running = set(assembly.processes), set(assembly.processes)
        poller = zmq.Poller()
        for socket in (self._wakeup.fileno(), *([assembly.control.socket] if assembly.control else [])):
            poller.register(socket, zmq.POLLIN)
        for name, run in assembly.services.items():
            self._begin(name, run)
        while not self._flags.halt and (self._cold or not assembly.is_ready()) and not self._flags.stop:
            self._turn(poller, TICK_MS // 5)
        self._statistics.start_clock()
        for name, source in assembly.sources.items():
            self._begin(name, functools.partial(source, self._frames))
        self.streaming.set()
        logged, told_to_stop = time.monotonic(), False
        while self._running and not self._flags.halt:
            if self._flags.stop and not told_to_stop:
                told_to_stop = True
                self._interrupt_blocks()
            self._turn(poller, TICK_MS if self._interrupted_at is None else TICK_MS // 5)
            if self._options.log_interval and time.monotonic() - logged >= self._options.log_interval:
                logged = time.monotonic()
                log.info("%s", self.report().summary())

    def _turn(self, poller: zmq.Poller, timeout_ms: int) -> None:
        poller.poll(timeout_ms)
        self._wakeup.clear()
        while self._assembly.control and (message := self._assembly.control.receive(wait=False)):
            self._hear(message)
        for name, child in self._assembly.processes.items():
            if name in self._running and (fate := child.fate()):
                raise BlockError(name, f"its process {fate}")
        if self._interrupted_at is not None:
            waited = time.monotonic() - self._interrupted_at
            if waited >= _ABANDON_AFTER:
                self._assembly.abandon_loop()
            self._flags.cut |= waited >= _CUT_AFTER
            self._flags.halt |= waited >= _HALT_AFTER

    def _hear(self, message: Any) -> None:
        match message:
            case Readings():
                self._statistics.add(message)
            case Ready(name=name):
                self._cold.discard(name)
            case Finished(name=name):
                self._running.discard(name)
            case Log():
                relay(message)
            case Failure():
                self._fail(raised(message))

    def _begin(self, name: str, run: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                run()
            except Halted:
                pass
            except BaseException as error:
                self._fail(error if isinstance(error, BlockError | InputError) else blame(name, error))
            finally:
                self._running.discard(name)
                self._wakeup.set()

        self._running.add(name)
        self._threads.append(threading.Thread(target=guarded, name=name, daemon=True))
        self._threads[-1].start()

    def _interrupt_blocks(self) -> None:
        for block in self._topology.blocks:
            if block.local:
                block.interrupt()

    def _fail(self, error: BaseException) -> None:
        if self._flags.halt:
            return
        self._flags.halt = True
        if isinstance(error, BlockError) and isinstance(error.__cause__, BrokenPipeError):
            self._ended = "closed pipe"  # as in `urasdr decode ... | head`
        else:
            self._ended, self.error = "failed", error
        self._wakeup.set()

    def _close(self) -> None:
        self._statistics.stop_clock()
        self._flags.halt = True
        with self._cleanup:
            self._interrupt_blocks()
            deadline = time.monotonic() + (10 if self._interrupted_at is None else 1.5) * TICK
            for thread in self._threads:
                thread.join(max(0.0, deadline - time.monotonic()))
            # A thread that is stuck inside a block may yet use its sockets and shared memory.
            if not any(thread.is_alive() for thread in self._threads):
                self._shared.close()

"""The flowgraph: blocks, their edges, and the verbs that run them."""

import contextlib
import itertools
import signal
import threading
from collections.abc import Callable, Iterator

from blocks.runtime.block import Block, Port
from blocks.runtime.execution import Execution
from blocks.runtime.options import RunOptions
from blocks.runtime.report import Report
from blocks.runtime.topology import Topology
from txsim._support.errors import InputError

_PROGRESS_EVERY = 0.25

Progress = Callable[[Report], None]


class Flowgraph:
    """A graph of blocks. It gives the same packets in the same order under every layout, and runs once."""

    def __init__(self) -> None:
        self._topology = Topology()
        self._execution: Execution | None = None

    def connect(self, *chain: Block | Port) -> None:
        """Join each block or port to the next. A port in mid-chain stands for its block, and leaves by it."""
        if self._execution:
            raise RuntimeError("a graph cannot be changed once it has started")
        if len(chain) < 2:
            raise InputError("connect needs at least two blocks")
        for origin, target in itertools.pairwise(chain):
            self._topology.add_edge(origin, target.block if isinstance(target, Port) else target)

    def run(
        self, frames: int | None = None, options: RunOptions | None = None, progress: Progress | None = None
    ) -> Report:
        """Run until the sources end, or have given `frames`. Ctrl-C and SIGTERM drain it, and return."""
        with self._draining_on_signals():
            self.start(frames, options)
            return self.wait(progress)

    def start(self, frames: int | None = None, options: RunOptions | None = None) -> None:
        """Warm up every block, and return when the stream has begun."""
        if self._execution:
            raise RuntimeError("a graph runs once: build another")
        if frames is not None and frames < 0:
            raise InputError(f"the number of frames cannot be negative, and is {frames}")
        self._execution = Execution(self._topology, options or RunOptions(), frames)
        with self._draining_on_signals():
            self._execution.start()
            while not self._execution.streaming.wait(_PROGRESS_EVERY):
                pass

    def stop(self) -> None:
        """End the sources. What they have given still reaches the sinks, so follow this with `wait`."""
        self._started().stop()

    def wait(self, progress: Progress | None = None) -> Report:
        """Wait for the end, and raise a failed block's error. `progress` is called four times a second."""
        execution = self._started()
        with self._draining_on_signals():
            try:
                while not execution.over.wait(_PROGRESS_EVERY):
                    if progress:
                        progress(execution.report())
            except BaseException:
                execution.interrupt()
                execution.over.wait()
                raise
        if execution.error:
            raise execution.error
        return execution.report()

    def snapshot(self) -> Report:
        """The figures so far. It may be called from any thread, and after a failure."""
        return self._started().report()

    def _started(self) -> Execution:
        if self._execution is None:
            raise RuntimeError("the graph has not been started")
        return self._execution

    @contextlib.contextmanager
    def _draining_on_signals(self) -> Iterator[None]:
        def handle(*_: object) -> None:
            if self._execution:
                self._execution.interrupt()
            if not self._execution or self._execution.warming_up:
                raise KeyboardInterrupt

        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        previous = {number: signal.signal(number, handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

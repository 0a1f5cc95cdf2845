"""Where frames are run: on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from blocks.runtime.process.cores import usable_cores
from txsim._support.errors import InputError
from txsim._support.user_classes import search_current_folder

_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 120  # a batch system may take a while to start or replace workers


class WorkersLostError(RuntimeError):
    """The workers were lost before their work was done."""


@dataclass(frozen=True)
class Pool:
    executor: Executor
    size: Callable[[], int]  # how many tasks it can run at once, now


def open_pool(workers: int | None = None, scheduler: str | None = None) -> AbstractContextManager[Pool]:
    """Local processes, one for each core unless `workers` says otherwise, or the cluster at `scheduler`."""
    if scheduler is not None and workers is not None:
        raise InputError(
            "--workers counts local processes, and a cluster has its own: drop it or --scheduler"
        )
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"--workers must be from 1 to 1024, not {workers}")
    return _local_pool(workers or usable_cores()) if scheduler is None else _dask_pool(scheduler)


@contextmanager
def _local_pool(workers: int) -> Iterator[Pool]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(workers, context, initializer=_live_with_parent, initargs=(lifeline,))
    with closing(lifeline), executor, closing(held):
        try:
            yield Pool(executor, lambda: workers)
        except BrokenExecutor:
            raise WorkersLostError("a worker died, perhaps for lack of memory: try fewer --workers") from None


def _live_with_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit as soon as it closes the pipe or is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask_pool(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'urasdr[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None

    def size() -> int:
        if client.status != "running":
            raise CancelledError
        client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        return sum(client.nthreads().values()) or 1

    with _silenced("distributed.client"), client:
        try:
            yield Pool(_PicklingExecutor(client.get_executor(pure=False)), size)
        except InputError:
            raise
        # Dask raises a ValueError of its own for a task that a closing scheduler has dropped.
        except (
            CancelledError,
            CommClosedError,
            KilledWorker,
            TimeoutError,
            ImportError,
            ValueError,
        ) as error:
            raise WorkersLostError(
                f"the cluster at {address} did not do the work: check that its scheduler is up, and that it "
                f"has workers with urasdr installed. Dask said: {str(error) or 'cancelled'}"
            ) from None


class _PicklingExecutor(Executor):
    """Sends each task as bytes. So only workers need a user's module, and one that lacks it can say so."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._executor.submit(_run_task, cloudpickle.dumps((function, arguments, keywords)))


def _run_task(task: bytes) -> Any:
    search_current_folder()
    try:
        function, arguments, keywords = pickle.loads(task)
        return function(*arguments, **keywords)
    except (ModuleNotFoundError, InputError) as error:
        if not isinstance(missing := error.__cause__ or error, ModuleNotFoundError):
            raise
        raise InputError(
            f"the Dask workers cannot import {missing.name}: install it on each of them, "
            "or start them in a folder that holds it"
        ) from None


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Dask logs a traceback for a lost scheduler, which we report in one line."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)

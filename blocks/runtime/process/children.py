"""Starts child processes, and sees to it that neither they nor their sockets outlive this one."""

import contextlib
import fcntl
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from blocks.runtime.process.tuning import ONE_THREAD

# It waits for this process to close a pipe, as even SIGKILL does. It leads the children's process group.
_WATCHER = "trap '' HUP INT TERM; read _; rm -rf -- \"$1\"; kill -s KILL 0"
_LONGEST_FOLDER = 80  # the path of a socket may have 103 bytes


class Child:
    """A fresh interpreter. It is never a fork, which would inherit locks and sockets in mid-use."""

    def __init__(self, name: str, process: subprocess.Popen[bytes]) -> None:
        self.name = name
        self.process = process

    def fate(self) -> str:
        """How it ended, or "" if it has not."""
        code = self.process.poll()
        if code is None:
            return ""
        return f"exited with status {code}" if code >= 0 else f"was ended by {_signal_name(-code)}"

    def is_stopped(self) -> bool:
        if not hasattr(os, "waitid"):
            return False
        with contextlib.suppress(ChildProcessError):
            return os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
        return False

    def was_killed(self) -> bool:
        """Whether it was ended from outside, as opposed to failing."""
        return self.process.poll() in (-signal.SIGKILL, -signal.SIGTERM, -signal.SIGALRM)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Children:
    """A private folder for sockets and plans, and the processes that use it."""

    def __init__(self, token: bytes) -> None:
        short = len(os.fsencode(tempfile.gettempdir())) + len("/urasdr-12345678") <= _LONGEST_FOLDER
        self.folder = Path(tempfile.mkdtemp(prefix="urasdr-", dir=None if short else "/tmp"))
        # systemd clears old files out of /tmp unless their folder is locked, and a run may last for weeks.
        self._lock = os.open(self.folder, os.O_RDONLY)
        fcntl.flock(self._lock, fcntl.LOCK_SH)
        self.control = self.address("control")
        self._token = token
        self._children: list[Child] = []
        self._plans = itertools.count()
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER, "watcher", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def address(self, name: str) -> str:
        return f"ipc://{self.folder / name}"

    def write_plan(self, plan: Any) -> Path:
        """Blocks reach a child through a file that only this user can read, and never through a socket."""
        path = self.folder / f"plan-{next(self._plans)}"
        path.write_bytes(cloudpickle.dumps((self.control, self._token)) + cloudpickle.dumps(plan))
        return path

    def spawn(self, name: str, plan: Path, descriptors: Sequence[int] = ()) -> Child:
        # In a group of their own, children do not get the terminal's Ctrl-C, and so can drain.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "blocks.runtime.process.child", name, plan, str(os.getpid())],
            stdin=subprocess.DEVNULL,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            pass_fds=descriptors,
            process_group=self._watcher.pid,
        )
        self._children = [child for child in self._children if child.process.returncode is None]
        self._children.append(Child(name, process))
        return self._children[-1]

    def close(self) -> None:
        for child in self._children:
            child.process.kill()
        for child in self._children:
            child.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)
        os.close(self._lock)
        self._watcher.kill()
        self._watcher.communicate()


@contextlib.contextmanager
def compile_once(folder: Path, what: str) -> Iterator[None]:
    """Let the first process warm up alone. The rest then load what it has compiled, all at once."""
    done = folder / f"warm-{what}"
    with open(folder / "warm-up", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if done.exists():
            fcntl.flock(lock, fcntl.LOCK_UN)
        yield
        done.touch()


def _signal_name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"

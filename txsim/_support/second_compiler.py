"""A second process that compiles kernels into the same cache, since one process can use only one core."""

import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from txsim._support import compiled

_MAIN = "import sys; sys.path[:] = sys.argv[2:]; import {0}; {0}.compile_backwards(sys.argv[1])"


@contextmanager
def second_compiler(module: str) -> Iterator[None]:
    """If a kernel has to be compiled meanwhile, that process starts on a module's linked kernels.

    It begins with the last, so each process finds in the cache what the other has done. Nothing waits for it.
    """
    with ExitStack() as running:

        def start() -> None:
            command = [sys.executable, "-c", _MAIN.format(__name__), module, *map(str, sys.path)]
            with suppress(OSError):
                quiet = subprocess.DEVNULL
                process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
                running.enter_context(process)
                running.callback(process.kill)

        if (os.cpu_count() or 1) > 1:
            compiled.before_next_compilation.append(start)
            running.callback(compiled.before_next_compilation.clear)
        yield


def compile_backwards(module: str) -> None:
    """The second process's work. It ends early if the first process does, and so closes its input."""

    def end_with_input() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_input, daemon=True).start()
    importlib.import_module(module)
    compiled.load_linked(module.partition(".")[0])

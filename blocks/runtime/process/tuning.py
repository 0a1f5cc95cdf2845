"""Settings of a whole process that a real-time stream needs."""

import contextlib
import gc
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

_FIRST_SEARCH_BYTES = 14 << 20  # what the front end needs to lock on 50 antennas
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextlib.contextmanager
def real_time() -> Iterator[None]:
    """Enter this after warming up, when all libraries are loaded."""
    # Once it has freed a block this large, glibc keeps smaller ones, instead of faulting in each slot anew.
    np.empty(24 << 20, np.uint8)
    gc.freeze()  # a full collection of numba's objects takes many frames
    try:
        with threadpool_limits(1):  # threads only slow matrices as small as these
            yield
    finally:
        gc.unfreeze()


def touch_heap() -> None:
    """Take this thread's first page faults now. Else a live stream's first slots would wait for them."""
    np.ones(_FIRST_SEARCH_BYTES, np.uint8)

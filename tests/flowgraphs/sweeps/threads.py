"""A pool in this process, which saves a test the start of a worker, and can list the frames that it runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from flowgraphs.sweeps.pools import Pool


@contextmanager
def thread_pool(submitted=None):
    class Recording(ThreadPoolExecutor):
        def submit(self, function, experiment, frames):
            if submitted is not None:
                submitted.extend((experiment, frame) for frame in frames)
            return super().submit(function, experiment, frames)

    with Recording(1) as executor:
        yield Pool(executor, lambda: 1)

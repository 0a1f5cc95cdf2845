"""Fixtures that tests in several folders share."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import json
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from flowgraphs.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

NEED_NO_RECEIVER = (
    "tests/rxchain/test_kernels.py::test_all_this_holds_without_avx512",
    "tests/blocks/runtime/",
    "tests/blocks/formats/",
    "tests/blocks/gnuradio/",
    "tests/blocks/outputs/",
    "tests/txsim/test_compiled.py",
)
# Left to its defaults, an idle cluster keeps a tenth of a core busy with watching itself.
QUIET_DASK = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}


def pytest_collection_modifyitems(items):
    """Orders the tests so that two pytest processes, which take a half each, do no work twice.

    The first begins with tests that need no receiver, while the second compiles it for both.
    The tests that need a cluster follow together, so that only the first has to start one.
    """

    def rank(item):
        return not item.nodeid.startswith(NEED_NO_RECEIVER), "dask_scheduler" not in item.fixturenames

    items.sort(key=rank)


@dataclass(frozen=True)
class Result:
    status: int
    out: str
    err: str

    @property
    def messages(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def urasdr(capfd, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder. `stdin` is bytes."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=None):
        capfd.readouterr()
        saved = os.dup(0)
        try:
            if stdin is not None:
                (tmp_path / "stdin").write_bytes(stdin)
                with open(tmp_path / "stdin", "rb") as file:
                    os.dup2(file.fileno(), 0)
            status = main([str(argument) for argument in arguments])
        finally:
            os.dup2(saved, 0)
            os.close(saved)
        return Result(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def captures():
    """Recordings from a separate transmitter, which are kept outside the repository."""
    folder = os.environ.get("URASDR_CAPTURES")
    if not folder:
        pytest.skip("URASDR_CAPTURES does not name a folder of reference captures")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def dask_scheduler(tmp_path_factory):
    """The address of a real Dask scheduler on loopback, with two worker processes."""
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    import dask

    with (
        dask.config.set(QUIET_DASK),
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
    ):
        yield cluster.scheduler_address

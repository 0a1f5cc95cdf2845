import os

import pytest

from blocks.runtime.process.cores import usable_cores

# As proc(5) gives them: the part of the hierarchy that is shown, where it is mounted, and its type.
VERSION_2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = (
    "35 25 0:30 {0} /sys/fs/cgroup/memory ro master:14 - cgroup cgroup rw,memory\n"
    "36 25 0:31 {0} /sys/fs/cgroup/cpu,cpuacct ro master:15 - cgroup cgroup rw,cpu,cpuacct\n"
)
GROUPS_1 = "5:cpuset:/\n4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/\n"


def version_1(quota, group=""):
    folder = f"cpu,cpuacct/{group}"
    return {f"{folder}cpu.cfs_quota_us": f"{quota}\n", f"{folder}cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores"),
    [
        ("0::/\n", VERSION_2, {"cpu.max": "max 100000\n"}, 8),
        ("0::/\n", VERSION_2, {"cpu.max": "150000 100000\n"}, 2),
        ("0::/\n", VERSION_2, {"cpu.max": "1000 100000\n"}, 1),
        ("0::/\n", VERSION_2, {"cpu.max": "6400000 100000\n"}, 8),
        ("0::/a/b\n", VERSION_2, {"a/cpu.max": "150000 50000\n", "a/b/cpu.max": "500000 100000\n"}, 3),
        ("0::/a\n", VERSION_2, {"other/cpu.max": "100000 100000\n"}, 8),
        (GROUPS_1, VERSION_1.format("/docker/a"), version_1(300000), 3),
        (GROUPS_1, VERSION_1.format("/"), version_1(-1) | version_1(200000, "docker/a/"), 2),
        (GROUPS_1, VERSION_1.format("/"), version_1(-1), 8),
        ("nonsense", "", {}, 8),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, groups, mounts, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert usable_cores(tmp_path) == 8
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores

"""Limits on memory and processors are those of the process's own control group, and of those above it."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from popsim._core import limits
from popsim._core.threads import thread_count

GB = 10**9
JOB = "slurm/uid_7/job_42"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 500 GB, with a /proc and a /sys made of the given files."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=500 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("POPSIM_THREADS", raising=False)

    def lay_out(memberships, mounts, files):
        lines = [
            f"3{n} 2 0:3 {root} /sys/fs/cgroup{top} rw shared:4 - {rest}"
            for n, (root, top, rest) in enumerate(mounts)
        ]
        texts = {f"/sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
        texts |= {"/proc/self/cgroup": memberships, "/proc/self/mountinfo": "\n".join(lines)}

        def read_text(path, **_):
            if path.as_posix() not in texts:
                raise FileNotFoundError(path)
            return texts[path.as_posix()]

        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_text", read_text)
            return limits.available_bytes(), thread_count()

    return lay_out


def test_a_slurm_job_under_version_2_is_bound_by_a_group_above_its_own(machine):
    files = {
        f"{JOB}/step_0/memory.max": "max",
        f"{JOB}/step_0/cpu.max": "max 100000",
        f"{JOB}/memory.max": 8 * GB,
        f"{JOB}/memory.current": 7 * GB,
        f"{JOB}/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
        f"{JOB}/cpu.max": "400000 100000",
        "slurm/memory.max": 400 * GB,
        "slurm/uid_7/job_43/memory.max": GB,
    }
    assert machine(f"0::/{JOB}/step_0\n", [("/", "", "cgroup2 cgroup2 rw")], files) == (6 * GB, 4)


@pytest.mark.parametrize(("root", "folder"), [("/", f"/{JOB}"), (f"/{JOB}", "")], ids=["slurm", "docker"])
def test_version_1_has_a_tree_for_each_limit(machine, root, folder):
    mounts = [
        (root, "/memory", "cgroup cgroup rw,memory"),
        (root, "/cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct"),
    ]
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
    } | {
        f"memory{folder}/memory.limit_in_bytes": 4 * GB,
        f"memory{folder}/memory.usage_in_bytes": 2 * GB,
        f"memory{folder}/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}",
        f"cpu,cpuacct{folder}/cpu.cfs_quota_us": 250_000,
        f"cpu,cpuacct{folder}/cpu.cfs_period_us": 100_000,
    }
    assert machine(f"5:cpuset:/\n4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n0::/\n", mounts, files) == (3 * GB, 3)


def test_half_a_core_is_one_thread_and_no_limit_is_the_whole_machine(machine):
    mounts = [("/", "", "cgroup2 cgroup2 rw")]
    assert machine("0::/\n", mounts, {"cpu.max": "50000 100000", "memory.max": "max"}) == (500 * GB, 1)
    assert machine("", [], {}) == (500 * GB, 64)

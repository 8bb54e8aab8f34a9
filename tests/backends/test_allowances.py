"""The CPUs and memory that a process may use, under control groups and `ulimit`."""

import os
import subprocess
import sys

import psutil
import pytest

from spring_dist._backends import cgroups, cpus

MB = 2**20
NO_LIMIT = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out /proc/self and the groups' files as Linux does, on a machine of 64 CPUs."""
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in (*cpus._SCHEDULER_LIMITS, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)

    def lay_out(groups, mounts, files):
        (tmp_path / "cgroup").write_text("\n".join(groups) + "\n")
        lines = [
            f"33 32 0:30 {root} {tmp_path}/{folder} rw shared:9 - {kind} cgroup {options}\n"
            for root, folder, kind, options in mounts
        ]
        (tmp_path / "mountinfo").write_text("".join(lines))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return cpus.allowed_cpus(), cpus.allowed_memory()

    return lay_out


def test_version_2_takes_the_least_over_all_ancestors(system):
    files = {
        "all groups/slurm/cpu.max": "800000 100000",
        "all groups/slurm/job_7/cpu.max": "250000 100000",
        "all groups/slurm/job_7/memory.max": 300 * MB,
        "all groups/slurm/job_7/task_0/cpu.max": "max 100000",
        "all groups/slurm/job_7/task_0/memory.max": 500 * MB,
        "all groups/slurm/job_7/task_0/memory.high": "max",
        "all groups/slurm/job_8/memory.max": MB,
    }
    mounts = [("/", r"all\040groups", "cgroup2", "rw")]
    assert system(["0::/slurm/job_7/task_0"], mounts, files) == (3, 300 * MB)


def test_version_1_has_a_hierarchy_for_each_controller(system):
    groups = ["5:cpuset:/other", "4:memory:/slurm/job_7/step_0", "2:cpu,cpuacct:/a:b/c", "0::/"]
    mounts = [
        ("/", "cpuset", "cgroup", "rw,cpuset"),
        ("/", "cpu", "cgroup", "rw,cpu,cpuacct"),
        ("/", "memory", "cgroup", "rw,memory"),
        ("/", "unified", "cgroup2", "rw"),
    ]
    files = {
        "cpu/a:b/cpu.cfs_quota_us": 200_000,
        "cpu/a:b/cpu.cfs_period_us": 50_000,
        "cpu/a:b/c/cpu.cfs_quota_us": -1,
        "cpu/a:b/c/cpu.cfs_period_us": 100_000,
        "memory/slurm/job_7/memory.limit_in_bytes": 200 * MB,
        "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
    }
    assert system(groups, mounts, files) == (4, 200 * MB)


def test_a_container_sees_only_its_part_of_the_tree(system):
    groups = ["4:memory:/pods/one", "2:cpu:/pods/one/inner"]
    mounts = [("/pods/one", name, "cgroup", f"ro,{name}") for name in ("cpu", "memory")]
    files = {
        "cpu/inner/cpu.cfs_quota_us": 50_000,
        "cpu/inner/cpu.cfs_period_us": 100_000,
        "memory/memory.limit_in_bytes": NO_LIMIT,
        "memory/memory.stat": f"cache 5\nhierarchical_memory_limit {100 * MB}\nrss 7",
    }
    assert system(groups, mounts, files) == (1, 100 * MB)


def test_a_container_with_a_namespace_of_its_own(system):
    files = {"top/cpu.max": "200000 100000", "top/memory.max": "max", "top/memory.high": 90 * MB}
    assert system(["0::/"], [("/", "top", "cgroup2", "rw")], files) == (2, 90 * MB)


def test_without_groups_the_machine_is_the_limit(system):
    assert system([], [], {}) == (64, psutil.virtual_memory().total)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "counted"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_ulimit_leaves_can_be_allocated_and_no_more(kind, counted):
    script = f"""
import resource, numpy, psutil
from spring_dist._backends.cpus import allowed_memory

limit = psutil.Process().memory_info().{counted} + {200 * MB}
resource.setrlimit(resource.{kind}, (limit, limit))
left = allowed_memory()
numpy.empty(left - {5 * MB}, "u1")
try:
    numpy.empty(left + {5 * MB}, "u1")
except MemoryError:
    print(left)
"""
    assert 190 * MB < int(subprocess.check_output([sys.executable, "-c", script])) <= 200 * MB

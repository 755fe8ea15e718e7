"""A job takes only the cores and memory that it was given."""

import os
import subprocess
import sys

import pytest

from bmcr_app.core.resources import available_cores, available_memory_gb

GB = 2**30
GROUPS = {
    "version 2, limited above the job's own group": (
        "0::/slurm/job/step",
        {"slurm/job/cpu.max": "250000 100000", "slurm/job/memory.max": GB, "slurm/job/step/cpu.max": "max 100000"},
    ),
    "version 2, in a container": ("0::/", {"cpu.max": "300000 100000", "memory.max": GB}),
    "version 1, where a container sees its group at the top": (
        "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/cpu.cfs_period_us": 50000,
            "memory/memory.limit_in_bytes": GB,
        },
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Eight cores are allowed to this process."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE"):
        monkeypatch.delenv(name, raising=False)

    def build(groups, limits):
        for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in limits.items()}}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return build


@pytest.mark.parametrize("kind", GROUPS)
def test_a_control_groups_limits_hold(machine, kind):
    root = machine(*GROUPS[kind])
    assert (available_cores(root), available_memory_gb(root)) == (3, 1)


def test_without_limits_the_affinity_and_slurms_grant_hold(machine, monkeypatch):
    root = machine("1:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory.max": "max"})
    assert available_cores(root) == 8
    assert available_memory_gb(root) > 1
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "128")
    assert (available_cores(root), available_memory_gb(root)) == (6, 0.75)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert (available_cores(root), available_memory_gb(root)) == (5, 0.5)


def test_libraries_start_one_thread_in_a_job_of_one_core():
    script = (
        "from bmcr_app.core.resources import settle_in; settle_in(); import cv2, numpy, threadpoolctl;"
        "print(max(cv2.getNumThreads(), *(pool['num_threads'] for pool in threadpoolctl.threadpool_info())))"
    )
    granted = {name: value for name, value in os.environ.items() if "THREAD" not in name} | {"SLURM_CPUS_PER_TASK": "1"}
    assert subprocess.check_output([sys.executable, "-c", script], env=granted, text=True).strip() == "1"


IN_A_FORKED_WORKER = """
import os
from bmcr_app.core.resources import limit_threads
limit_threads(1)
import numpy, scipy.linalg
if not os.fork():
    limit_threads(4)
    scipy.linalg.lu_factor(numpy.random.rand(300, 300))
    os._exit(0)
raise SystemExit(os.wait()[1] != 0)
"""


def test_a_worker_that_is_given_more_threads_can_still_solve_equations():
    assert subprocess.run([sys.executable, "-c", IN_A_FORKED_WORKER], check=False).returncode == 0

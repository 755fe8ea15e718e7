"""Runs through a real SLURM, which `make check-slurm` starts."""

import re
import subprocess
import time

import numpy as np

from bmcr_app.workflows.engine import Cost
from bmcr_app.workflows.engine.cluster import Cluster, Queue
from support import brains
from support.app import bmcr_app, voxels
from support.results import differences, results_of


def states(name):
    """Of the jobs whose names match, by the controller."""
    listed = subprocess.check_output(["squeue", "-h", "--states=all", "--sort=i", "-o", "%j %T"], text=True)
    return [state for own, state in map(str.split, listed.splitlines()) if re.match(name, own)]


def settled(name):
    deadline = time.monotonic() + 60
    while {"PENDING", "RUNNING", "COMPLETING"} & set(states(name)) and time.monotonic() < deadline:
        time.sleep(0.2)
    return states(name)


def test_both_levels_give_the_local_result_within_the_memory_that_they_ask_for(tmp_path):
    bids, jobs, local = tmp_path / "my study", tmp_path / "jobs 100%", tmp_path / "local"
    brains.write_in_place(bids, brains.tiny_brain())
    brains.write_sections(bids, brains.tiny_brain(seed=1)[:1], "02")
    (config := tmp_path / "config.toml").write_text("[registration]\neffort = 0.3\n[template]\niterations = 1\n")
    for level in ("participant", "group"):
        bmcr_app(bids, jobs, "--config", config, "--plugin", "SLURM", level=level)
        bmcr_app(bids, local, "--config", config, level=level)
    for subject in ("01", "02"):
        assert differences(results_of(jobs, subject), results_of(local, subject)) == []
    assert np.array_equal(*(voxels(out / "templateflow/tpl-Study/tpl-Study_res-1_2PE.nii.gz") for out in (jobs, local)))
    print(f"{len(states('sub'))} jobs of subjects and {len(states('template'))} of the template")
    assert set(settled("sub")) == set(settled("template")) == {"COMPLETED"}


def test_a_job_that_is_killed_for_its_memory_gets_more(tmp_path):
    queue = Queue(Cluster(poll_seconds=0.5), tmp_path)
    ticket = queue.submit("greedy", ["-Sc", "import time; held = b'x' * 700_000_000; time.sleep(4)"], Cost(0, 0))
    while queue.is_pending(ticket):
        time.sleep(0.1)
    first, second = settled("greedy")
    assert first != second == "COMPLETED"


def test_a_stopped_run_leaves_no_job_in_the_queue(tmp_path):
    queue = Queue(Cluster(), tmp_path)
    for number in range(3):
        queue.submit(f"idle{number}", ["-Sc", "import time; time.sleep(100)"], Cost())
    queue.cancel()
    assert settled("idle") == ["CANCELLED"] * 3

"""Runs through SLURM, against the stand-ins for its commands in support/slurm. They run the real job scripts."""

import os
import re
import shlex
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from bmcr_app.core.errors import BusyError, DataError, UsageError
from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine import Cost, Flow, SectionInterface, interface
from bmcr_app.workflows.engine import cluster as cluster_module
from bmcr_app.workflows.engine.cluster import Cluster, Queue
from bmcr_app.workflows.engine.flow import nodes_of
from bmcr_app.workflows.engine.plugins import choose_plugin
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.template.averaging import StartTemplate
from bmcr_app.workflows.template.rounds import run_alone
from support import ROOT, brains
from support.app import BIN, bmcr_app
from support.results import differences, results_of

QUICK = Cluster(poll_seconds=0.01, retry_timeout=0)


def example(first_line):
    """A code block of the manual, by its first line."""
    blocks = re.findall(r"```\w*\n(.*?)```", (ROOT / "docs/how-to/cluster.md").read_text(), re.DOTALL)
    return next(block for block in blocks if first_line in "".join(block.splitlines()[:2]))


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    (folder := tmp_path / "slurm").mkdir()
    monkeypatch.setenv("STAND_IN", str(folder))
    monkeypatch.setenv("PATH", os.pathsep.join([str(ROOT / "tests/support/slurm"), str(BIN), os.environ["PATH"]]))
    monkeypatch.delenv("LOGNAME", raising=False)

    def submitted():
        lines = (folder / "submitted").read_text().splitlines() if (folder / "submitted").exists() else []
        return [dict(word.partition("=")[::2] for word in line.split("\t")) for line in lines]

    return SimpleNamespace(folder=folder, submitted=submitted)


@pytest.fixture
def bids(tmp_path):
    return brains.write_sections(tmp_path / "my study" / "bids", brains.tiny_brain()[:1, 4:8])


def finish(queue, ticket):
    while queue.is_pending(ticket):
        time.sleep(0.02)


@pytest.mark.exhaustive
def test_jobs_in_a_container_give_the_local_result_and_a_rerun_submits_none(slurm, bids):
    out, plugin = bids.with_name("Ann's [100%] out"), bids.with_name("slurm.yml")
    plugin.write_text(example("# slurm.yml") + "  job_minutes: 0.001\n")
    bmcr_app(bids, out, "--use-plugin", plugin)
    bmcr_app(bids, local := bids.with_name("local"))
    assert differences(results_of(out), results_of(local)) == []
    jobs = slurm.submitted()
    assert sum("_stitch_" in job["--job-name"] for job in jobs) == 2
    assert all({"--mem", "--time", "--cpus-per-task", "--account"} <= job.keys() for job in jobs)
    assert not any("--gres" in job for job in jobs)
    assert len((slurm.folder / "entered").read_text().splitlines()) == len(jobs)
    bmcr_app(bids, out, "--use-plugin", plugin)
    assert slurm.submitted() == jobs


def test_the_manuals_job_array_gives_each_task_its_subject(slurm, bids):
    brains.write_sections(bids, brains.tiny_brain()[:1, :3], "02")
    (bids.parent / "subjects.txt").write_text("01\n02\n")
    script = example("# subjects.sh").replace("/project/study", shlex.quote(str(bids))).rstrip() + " --dry-run\n"
    granted = {"SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "512"}
    script = script.replace("/project/results", "out")
    done = subprocess.run(
        ["bash", "-c", script], cwd=bids.parent, env=os.environ | granted, capture_output=True, text=True, check=True
    )
    assert re.findall(r"^sub-\w+", done.stdout, re.MULTILINE) == ["sub-02"]
    assert "on 1 core(s)" in done.stdout
    assert "may use only 0.5 GB" in done.stderr


def test_the_template_loop_runs_as_jobs_and_brings_back_a_users_mistake(slurm, tmp_path):
    run = Run(tmp_path, tmp_path, tmp_path, Config(), cluster=QUICK)
    (tmp_path / "brain.nii.gz").write_text("no image")
    inputs = {"members": [MemberImage("sub-01", tmp_path / "brain.nii.gz")], "spacing_mm": 0.1, "seed": 0}
    inputs["settings"] = run.config.registration
    with pytest.raises(DataError, match=r"brain\.nii\.gz"):
        run_alone(StartTemplate(run, tmp_path / "the loop" / "start.json", Cost(60, 2, 2), **inputs))
    assert [(job["--cpus-per-task"], job["--mem"]) for job in slurm.submitted()] == [("2", "3072M")]


def test_a_job_asks_for_what_its_step_needs():
    cluster = Cluster("--partition 'a b' --time=5", gpus=True, max_mem_gb=8)
    network = cluster.request(Cost(600, 2, 4, gpu=True))
    assert network[2:] == [
        "--cpus-per-task=4",
        "--mem=3072M",
        "--time=50",
        "--partition",
        "a b",
        "--time=5",
        "--gres=gpu:1",
    ]
    assert "--gres=gpu:1" not in cluster.request(Cost()) + Cluster().request(Cost(gpu=True))
    assert "--mem=8192M" in cluster.request(Cost(mem_gb=20))
    assert [word for word in Cluster("--mem-per-cpu=4G").request(Cost()) if "mem" in word] == ["--mem-per-cpu=4G"]


def test_only_a_job_with_a_gpu_is_told_to_use_one(monkeypatch, tmp_path):
    monkeypatch.setattr(interface, "resolve_device", lambda name: name)
    run = Run(tmp_path, tmp_path, tmp_path, Config(), cluster=Cluster(gpus=True))
    devices = [StartTemplate(run, tmp_path / "start.json", cost).device for cost in (Cost(gpu=True), Cost())]
    assert devices == ["cuda", "cpu"]


def test_a_job_refuses_to_run_other_source_than_was_submitted(monkeypatch, tmp_path):
    run = Run(tmp_path, tmp_path, tmp_path, Config(), cluster=Cluster())
    step = StartTemplate(
        run, tmp_path / "start.json", members=[], spacing_mm=0.1, settings=Config().registration, seed=0
    )
    monkeypatch.setattr(cluster_module, "source_digest", lambda: "other")
    with pytest.raises(UsageError, match="another version"):
        step.execute()


def test_batches_are_worth_their_wait_in_the_queue(tmp_path):
    flow = Flow("batches", Run(tmp_path, tmp_path, tmp_path, Config(), nprocs=4, cluster=Cluster()), tmp_path)
    flow.add_batches(SectionInterface, "step", Cost(20, 2, disk_gb=1), sections=range(600))
    steps = [node.interface for node in nodes_of(flow.finish()) if isinstance(node.interface, SectionInterface)]
    assert sorted(number for step in steps for number in step.inputs.sections) == list(range(600))
    assert {step.cost for step in steps} == {Cost(600, 2, disk_gb=30)}


def test_a_job_that_is_lost_or_killed_is_submitted_again_with_more(slurm, tmp_path):
    (slurm.folder / "lose").write_text("1")
    queue = Queue(QUICK, tmp_path)
    with pytest.raises(BusyError, match="killed 3 times"):
        finish(queue, queue.submit("step", ["-Sc", "import signal; signal.raise_signal(9)"], Cost(0, 2)))
    requests = [(job["--mem"], job["--time"]) for job in slurm.submitted()]
    assert requests == [("3072M", "10"), ("6144M", "20"), ("12288M", "40")]


def test_a_job_that_cannot_start_says_why(slurm, tmp_path):
    queue = Queue(Cluster(python="no-such-engine exec python"), tmp_path)
    with pytest.raises(UsageError, match="no-such-engine: command not found"):
        finish(queue, queue.submit("step", [], Cost()))


def test_a_stopped_run_cancels_its_jobs(slurm, tmp_path):
    queue = Queue(Cluster(python=shlex.quote(sys.executable)), tmp_path)
    queue.submit("step", ["-Sc", "import time; time.sleep(60)"], Cost())
    assert (slurm.folder / "1.job").exists()
    queue.cancel()
    assert not (slurm.folder / "1.job").exists()


@pytest.mark.parametrize(
    "where", [{"sbatch_args": "--clusters=east,west"}, {"template": "#!/bin/bash\n#SBATCH --clusters=east,west"}]
)
def test_jobs_on_other_clusters_are_followed_and_cancelled_there(slurm, tmp_path, where):
    queue = Queue(Cluster(poll_seconds=1e-6, **where), tmp_path)
    tickets = [queue.submit(name, ["-Sc", "import time; time.sleep(20)"], Cost()) for name in ("one", "two")]
    try:
        assert {path.name for path in slurm.folder.glob("*.job")} == {"west1.job", "east2.job"}
        assert all(queue.is_pending(ticket) for _ in range(4) for ticket in tickets)
        assert len(slurm.submitted()) == 2
    finally:
        queue.cancel()
    assert list(slurm.folder.glob("*.job")) == []


@pytest.mark.parametrize(
    ("given", "with_gpu", "without"),
    [
        ({"gpu_args": "--gpus=1 --mem-per-gpu=9G"}, ["--mem-per-gpu=9G"], ["--mem=3072M"]),
        ({"gpu_args": "--mem-per-gpu=9G", "sbatch_args": "--mem 4G"}, ["--mem-per-gpu=9G"], ["--mem", "4G"]),
        ({"template": "#!/bin/bash\n#SBATCH --mem-per-gpu=9G"}, [], []),
        ({"template": "#!/bin/bash\n##SBATCH --mem-per-cpu=9G"}, ["--mem=3072M"], ["--mem=3072M"]),
        ({"sbatch_args": "--mem-bind=local"}, ["--mem=3072M", "--mem-bind=local"], ["--mem=3072M", "--mem-bind=local"]),
    ],
)
def test_a_job_asks_for_memory_in_one_way(slurm, tmp_path, given, with_gpu, without):
    cluster = Cluster(python="true", gpus=True, max_tries=0, **given)
    for gpu, expected in ((True, with_gpu), (False, without)):
        cost = Cost(mem_gb=2, gpu=gpu)
        assert [word for word in cluster.request(cost) if word.startswith("--mem") or word == "4G"] == expected
        queue = Queue(cluster, tmp_path)
        finish(queue, queue.submit("step", [], cost))


def test_cores_for_each_gpu_replace_those_for_the_task():
    request = Cluster(gpu_args="--gpus=1 --cpus-per-gpu=8", gpus=True).request(Cost(gpu=True))
    assert [word for word in request if "cpus" in word] == ["--cpus-per-gpu=8"]


def test_slurms_refusal_is_told_once_and_plainly(slurm, bids):
    (slurm.folder / "refuse").touch()
    (plugin := bids.with_name("slurm.yml")).write_text("plugin: slurm\nplugin_args: {retry_timeout: 0}")
    outcome = bmcr_app(bids, bids.with_name("out"), "--use-plugin", plugin, check=False)
    assert (outcome.status, outcome.text.count("Invalid account"), "Traceback" in outcome.text) == (64, 1, False)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("plugin: SLURM\nplugin_args: {sbatch_arg: x}", "unknown key 'sbatch_arg'"),
        ("plugin: SLURM\nplugin_args: {max_jobs: many}", "max_jobs is 'many'"),
        ("plugin: SLURM\nplugin_args: {max_jobs: 0}", "above 0"),
        ("plugin: SLURM\nplugin_args:\n  sbatch_args: -p 'x", "No closing quotation"),
        ("plugin: SLURM\nplugin_args:\n\tmax_jobs: 3", "line 3"),
        ("plugin_args: {memory_gb: 8G}", "memory_gb is '8G'"),
        ("plugin: SLURMGraph", "no plugin 'SLURMGraph'"),
    ],
)
def test_a_wrong_plugin_file(tmp_path, text, said):
    (tmp_path / "slurm.yml").write_text(text)
    with pytest.raises(UsageError, match=said):
        choose_plugin(None, tmp_path / "slurm.yml")

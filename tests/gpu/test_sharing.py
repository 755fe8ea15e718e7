"""How steps share the GPUs, and that one brain has one backend. No GPU takes part."""

import os
import threading
import time
from pathlib import Path

import nipype
import pytest
import torch
from gpu.stand_ins import install_gpus

from bmcr_app.workflows.engine import Cost, Flow, PerSection, Results, SectionInputs, SectionInterface, Value, Workspace
from bmcr_app.workflows.engine import gpus as gpus_module
from bmcr_app.workflows.engine import pool as pool_module
from bmcr_app.workflows.engine.cluster import Cluster
from bmcr_app.workflows.engine.plugins import Plugin
from bmcr_app.workflows.engine.reasons import explain
from bmcr_app.workflows.engine.runners import _runner
from bmcr_app.workflows.engine.walk import walk

NETWORK = Cost(30, 1.3, gpu=True)


class Mark(SectionInterface):
    title = "Marking"
    meeting = threading.Barrier(1)

    class input_spec(SectionInputs):
        model = Value(str)

    class output_spec(Results):
        device = PerSection(str)

    def make(self, inputs, record):
        self.meeting.wait(timeout=20)
        return {"device": self.device}


def run_in(folder=Path("/"), **options):
    return Workspace(folder, folder, folder, **{"device": "cuda:0", **options})


def marking(run, sections=range(4), cost=NETWORK):
    return Mark(run, run.output_dir / "mark.json", cost, sections=list(sections), model="net")


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(gpus_module, "memory_for_steps_gb", lambda run: run.mem_gb or 500)
    install_gpus(monkeypatch, 24)


@pytest.mark.parametrize("free_gb", [(3,), (12,), (79,), (24, 11), (40,) * 4], ids=str)
def test_the_slots_fit_their_gpus_and_keep_most_cores_busy(monkeypatch, free_gb):
    install_gpus(monkeypatch, *free_gb)
    for nprocs in range(1, 65):
        run = run_in(nprocs=nprocs)
        slots, threads = gpus_module.slots_of(run), marking(run).cost.threads
        assert len({slot.gpu for slot in slots}) == min(len(free_gb), nprocs)
        assert all(sum(one.mem_gb for one in slots if one.gpu == slot.gpu) < slot.gpu.free_gb for slot in slots)
        assert 0.75 * nprocs <= min(len(slots), nprocs // threads) * threads <= nprocs


def test_the_threads_of_a_step_fit_the_machines_memory():
    assert marking(run_in(nprocs=32)).cost.threads == 8
    cost = marking(run_in(nprocs=32, mem_gb=4)).cost
    assert cost.threads == 3 and cost.mem_gb <= 4


def test_sections_are_made_at_once_on_a_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(Mark, "meeting", threading.Barrier(4))
    assert marking(run_in(tmp_path, nprocs=16)).execute()["device"] == dict.fromkeys(range(4), "cuda:0")


def test_a_job_with_a_gpu_asks_for_cores_to_feed_it():
    cluster = Cluster(gpus=True)
    run = run_in(device="cpu", nprocs=6, cluster=cluster)
    assert {"--cpus-per-task=6", "--gres=gpu:1"} <= set(cluster.request(marking(run).cost))


@pytest.mark.parametrize(("first", "then", "said"), [("cpu", "cuda:0", "the CPU"), ("cuda:0", "cpu", "a GPU")])
def test_resuming_on_another_backend_says_so_and_begins_anew(tmp_path, first, then, said):
    marking(run_in(tmp_path, device=first), sections=[0, 1, 2]).execute()
    flow = Flow("brain", run := run_in(tmp_path, device=then), tmp_path)
    flow.add_batches(Mark, "mark", Cost(1, gpu=True), sections=range(4), model="net")
    assert f"because it ran on {said}" in explain(walk(flow.finish(), "01"))[0]
    assert marking(run).execute()["device"] == dict.fromkeys(range(4), then)


def test_another_gpu_or_a_step_without_a_network_redoes_nothing(tmp_path):
    marking(run_in(tmp_path)).execute()
    assert marking(run_in(tmp_path, device="cuda:1")).status().reason is None
    assert marking(run_in(tmp_path / "classical"), cost=Cost()).execute()["device"][0] == "cpu"
    assert marking(run_in(tmp_path / "classical", device="cpu"), cost=Cost()).status().reason is None


class WorkerInAThread:
    """Notes which slots it served, and how many workers held one at that time."""

    busy, served = [], []

    def call(self, function, arguments):
        slot = arguments[0] if function is gpus_module.run_in_slot else None
        self.busy.append(slot)
        self.served.append((self, slot, sum(one is not None for one in self.busy)))
        time.sleep(0.05)
        self.busy.remove(slot)

    def end(self):
        pass


def test_each_slot_has_one_worker_and_other_steps_have_none(monkeypatch, tmp_path):
    install_gpus(monkeypatch, 6, 7)
    monkeypatch.setattr(pool_module, "_Worker", WorkerInAThread)
    monkeypatch.setattr(pool_module, "start_loading", lambda: None)
    run = run_in(tmp_path, nprocs=8, mem_gb=None)
    monkeypatch.setattr("bmcr_app.workflows.engine.runners.workers_may_idle", lambda *_: True)
    steps = [marking(run, cost=cost) for cost in [NETWORK] * 6 + [Cost()] * 2]
    with _runner(steps, run, Plugin(), tmp_path, print) as workers:
        assert workers.n_gpu_procs == 8
        for task in [workers._submit_job(nipype.Node(step, "mark")) for step in steps]:
            workers._task_obj[task].result()
    served = WorkerInAThread.served
    assert max(at_once for *_, at_once in served) <= 2
    assert sum(slot is None for _, slot, _ in served) == 2
    assert sorted(slot.gpu.index for _, slot in {(worker, slot) for worker, slot, _ in served if slot}) == [0, 1]
    assert not {worker for worker, slot, _ in served if slot} & {worker for worker, slot, _ in served if not slot}


def test_a_slot_bounds_its_memory_and_gives_its_gpu_to_the_step(monkeypatch, tmp_path):
    install_gpus(monkeypatch, 6, 10.5)
    told = []
    monkeypatch.setattr(gpus_module, "_own_device", None)
    for name in ("set_device", "set_per_process_memory_fraction"):
        monkeypatch.setattr(torch.cuda, name, lambda *arguments: told.append(arguments))
    run = run_in(tmp_path, nprocs=3)
    assert gpus_module.run_in_slot(gpus_module.slots_of(run)[0], marking(run).execute)["device"][0] == "cuda:1"
    assert told == [(1,), (4.75 / 80, 1)]
    assert os.environ["TORCH_DISABLE_NATIVE_JIT"] == "1"

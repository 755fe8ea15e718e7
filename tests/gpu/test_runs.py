"""Whole steps, scheduled as they are on a GPU, with stand-ins for it."""

import threading
from concurrent.futures import Future
from typing import ClassVar

import numpy as np
import pytest
from gpu.stand_ins import PretendGpu, install_gpus
from registration.phantoms import Subject, box

from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.io.images import nifti
from bmcr_app.nets.runner import Runner
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.workflows.config import Config
from bmcr_app.workflows.engine import Cost, ResumableInterface, Workspace, gpus
from bmcr_app.workflows.planning import plan_subject
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.template import rounds
from bmcr_app.workflows.template.averaging import AverageBrains
from support import brains
from support.app import micr, voxels
from support.steps import run_plan


class SmallGpuPool:
    """Runs each call at once, on a stand-in whose memory is too small for the last round."""

    made: ClassVar = []

    def __init__(self, workers, *, reuse, slots):
        self.made.append((workers, len(slots)))

    def submit_to_gpu(self, function, *arguments):
        with PretendGpu(most_numbers=1e9 if len(self.made) == 1 else 1000):
            (done := Future()).set_result(function(*arguments))
        return done

    def shutdown(self):
        pass


def test_the_group_level_registers_no_more_brains_at_once_than_the_gpus_hold(monkeypatch, tmp_path):
    install_gpus(monkeypatch, 0.1, 6)
    monkeypatch.setattr(rounds, "Pool", SmallGpuPool)
    monkeypatch.setattr("bmcr_app.workflows.engine.interface.limit_threads", lambda _: None)
    members = [MemberImage(f"sub-{seed}", tmp_path / f"{seed}.nii") for seed in range(2)]
    for seed, member in enumerate(members):
        nifti.write_volume(member.image, Subject(seed=seed, grid=box(0.8)).scan())
    results = AverageBrains(
        Workspace(tmp_path, tmp_path, tmp_path / "work", nprocs=8, device="cuda:1"),
        tmp_path / "average.json",
        Cost(gpu=True),
        members=members,
        spacing_mm=0.8,
        settings=TemplateSettings(iterations=2),
        registration=RegistrationSettings(search_poses=False, effort=0.2, max_working_voxels=12_000),
        seed=0,
    ).execute()
    assert SmallGpuPool.made == [(1, 1)] * 2
    assert results["backends"] == ["cpu", "cuda"] and "the GPU's memory ran out" in results["warnings"][0]
    assert np.allclose(nifti.read_grid(results["image"]).spacing, 0.8)


@pytest.mark.exhaustive
def test_sections_that_threads_segment_at_once_are_those_of_one_thread(monkeypatch, tmp_path):
    bids, threads, infer = brains.write_in_place(tmp_path / "bids", brains.tiny_brain()[:, 4:8]), set(), Runner.__call__
    install_gpus(monkeypatch, 6)
    monkeypatch.setattr(gpus, "memory_for_steps_gb", lambda _: 100)
    monkeypatch.setattr(ResumableInterface, "device", "cpu")
    monkeypatch.setattr("bmcr_app.workflows.engine.interface.limit_threads", lambda _: None)
    monkeypatch.setattr(Runner, "__call__", lambda *given: threads.add(threading.current_thread()) or infer(*given))
    config, found = Config(tracer=TracerSettings(method="unet")), {}
    for device in ("cpu", "cuda:0"):
        run = Run(bids, tmp_path / "out", tmp_path / "work", config, nprocs=4, device=device)
        run_plan(plan_subject(run, TemplateLibrary.of(None), "01", None))
        found[device] = [path.read_bytes() for path in sorted(run.output_dir.glob("**/segment/*.npz"))]
    assert len(threads) > 2 and len(found["cpu"]) == 4 and found["cpu"] == found["cuda:0"]
    assert voxels(micr(run.output_dir, "space-2PE_desc-tracer_density.nii.gz")).any()

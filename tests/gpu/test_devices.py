"""Choosing a GPU, falling back from it, and keeping tensors on it. No GPU takes part."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpu import check
from gpu.stand_ins import DEVICE, PretendGpu, install_gpus
from registration.phantoms import Subject, box, brain_mask, template

from bmcr_app.core import device
from bmcr_app.core.errors import DataWarning, UsageError
from bmcr_app.registration.assessed import ON_CPU_INSTEAD, register_and_assess
from bmcr_app.registration.inputs import Channel, Landmarks
from bmcr_app.registration.settings import RegistrationSettings

TORCH_WITH_A_V100 = """
from types import SimpleNamespace
import numpy

def ones(*shape, device):
    if device == "cuda:0":
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\\nMore advice")
    return numpy.ones(shape)

nn = SimpleNamespace(functional=SimpleNamespace(conv2d=lambda image, kernel: numpy.full((1, 1, 6, 6), kernel.sum())))
cuda = SimpleNamespace(
    is_available=lambda: True,
    device_count=lambda: 2,
    get_device_name=["V100", "A100"].__getitem__,
    mem_get_info=lambda index: (30 * 2**30, 40 * 2**30),
)
"""
GRID, QUICK = box(1.0), RegistrationSettings(search_poses=False, effort=0.2)
SUBJECT = Subject(grid=GRID)


@pytest.fixture
def other_torch(monkeypatch, tmp_path):
    """The file that the probe imports as PyTorch."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(device, "version", lambda _: "2.13.0")
    device.find_gpus.cache_clear()
    yield tmp_path / "torch.py"
    device.find_gpus.cache_clear()


def test_a_gpu_without_kernels_is_passed_over_for_the_next(other_torch):
    other_torch.write_text(TORCH_WITH_A_V100)
    with pytest.warns(DataWarning, match="V100 cannot be used: CUDA error: no kernel.*device. Computing on A100"):
        assert device.resolve_device("auto") == "cuda:1"


def test_a_driver_that_crashes_leaves_auto_on_the_cpu_and_stops_cuda(other_torch):
    other_torch.write_text("import os; os._exit(139)")
    with pytest.warns(DataWarning, match="crashed.*Computing on the CPU"):
        assert device.resolve_device("auto") == "cpu"
    with pytest.raises(UsageError, match=r"no GPU works.*crashed"):
        device.resolve_device("cuda")


def test_a_gpu_that_others_have_filled_is_not_used(monkeypatch):
    install_gpus(monkeypatch, 0.4)
    with pytest.warns(DataWarning, match="only 0.4 GB"):
        assert device.resolve_device("auto") == "cpu"


def test_only_a_want_of_memory_falls_back():
    def failing_with(text):
        def compute(on):
            if on != "cpu":
                raise RuntimeError(text)
            return "done"

        return compute

    for text in ("CUDA error: out of memory", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED", "cuFFT: CUFFT_ALLOC_FAILED"):
        assert device.with_cpu_fallback(failing_with(text), "cuda:0") == ("done", "cpu")
    with pytest.raises(RuntimeError, match="illegal"):
        device.with_cpu_fallback(failing_with("CUDA error: an illegal memory access"), "cuda:0")


def guided_head():
    fixed, moving = template(GRID, head=True), SUBJECT.scan(opposite=True)
    point = SUBJECT.brain_points()[[900]]
    guides = {
        "fixed_mask": brain_mask(GRID),
        "moving_valid": moving.with_data(np.indices(GRID.shape)[1] != 9),
        "channels": [Channel(brain_mask(GRID), moving.with_data(moving.data > 300))],
        "landmarks": Landmarks(SUBJECT.in_template(point), point),
    }
    return fixed, moving, replace(QUICK, metric="mi"), guides


def coarse_scan():
    return template(box(0.6)), replace(SUBJECT, grid=box(1.5)).scan(), QUICK, {}


@pytest.mark.parametrize("case", [guided_head, coarse_scan])
def test_a_registration_keeps_its_tensors_on_the_gpu_that_it_is_given(case):
    fixed, moving, settings, guides = case()
    with PretendGpu() as gpu:
        pair, quality = register_and_assess(fixed, moving, settings, seed=0, device=str(DEVICE), **guides)
    assert gpu.calls > 1000 and quality.to_json()["Backend"] == "cuda"
    assert SUBJECT.error_mm(pair) < 0.5


def test_the_stand_in_refuses_what_a_gpu_refuses():
    with PretendGpu():
        there = torch.ones(2, 1, 1, device=DEVICE)
        for mistake in (lambda: there + torch.ones(1), lambda: there @ there, (2 * there).numpy):
            with pytest.raises((AssertionError, TypeError)):
                mistake()


def test_a_registration_that_runs_out_of_memory_is_done_on_the_cpu_and_says_so():
    with PretendGpu(most_numbers=50_000):
        pair, quality = register_and_assess(template(GRID), SUBJECT.scan(), QUICK, seed=0, device=str(DEVICE))
    assert quality.backend == "cpu" and quality.warnings == (ON_CPU_INSTEAD,)
    assert SUBJECT.error_mm(pair) < 0.5


def test_the_check_says_so_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(check, "usable_gpus", list)
    assert check.main() == check.NO_GPU
    assert "NOTHING WAS CHECKED" in capsys.readouterr().out


def test_the_check_passes_the_cpu_against_itself_and_fails_a_wrong_mask(monkeypatch):
    assert check.compare_cells("cpu", repeats=1).agrees and check.compare_masks("cpu", side=200).agrees
    results = iter([np.eye(9, dtype=bool)] * 2 + [np.eye(9, k=1, dtype=bool)] * 2)
    monkeypatch.setattr(check.NetSegmenter, "__call__", lambda *_: next(results))
    assert not check.compare_masks("cpu", side=64).agrees

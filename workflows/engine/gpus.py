"""Share the GPUs among steps.

Each GPU is divided into a few *slots*: a worker process with a bounded share of its memory. A process's context alone
takes half a gigabyte there, so there cannot be one for every core. The cores are divided among the slots instead, and
a slot's threads read and write sections while one of them uses the GPU.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bmcr_app.core.device import Gpu, release_gpu_memory, usable_gpus
from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.estimates import memory_for_steps_gb
from bmcr_app.workflows.engine.workspace import Workspace

_SLOT_GB = 5
"""Enough for a context and a registration of the default `max_working_voxels`."""
_MOST_SLOTS_A_GPU = 4
_MOST_IDLE_SHARE = 0.25
_CONTEXT_GB = 0.5
_HOST_GB = 1.5
"""What CUDA's libraries take of the machine's own memory, in each process."""
_LIBRARIES_GB = 0.8
"""The part of a step's memory that its threads share."""

_own_device: str | None = None


@dataclass(frozen=True)
class Slot:
    gpu: Gpu
    mem_gb: float
    """The most that PyTorch may allocate there."""


def slots_of(run: Workspace) -> list[Slot]:
    """In the order in which they are taken: one on each GPU before a second on any. A cluster's jobs have their own."""
    if run.device == "cpu":
        return []
    gpus = usable_gpus()
    room = {gpu: min(max(int(gpu.free_gb // _SLOT_GB), 1), _MOST_SLOTS_A_GPU) for gpu in gpus}
    places = [gpu for turn in range(_MOST_SLOTS_A_GPU) for gpu in gpus if turn < room[gpu]][: run.nprocs]
    return [Slot(gpu, gpu.free_gb / places.count(gpu) - _CONTEXT_GB) for gpu in places]


def threads_a_slot(run: Workspace) -> int:
    """The cores are shared by as many slots as leaves few of them over: 6 cores by 3 of 4 slots."""
    counts = range(1, max(len(slots_of(run)), 1) + 1)
    return run.nprocs // max(count for count in counts if run.nprocs % count <= _MOST_IDLE_SHARE * run.nprocs)


def cost_on_gpu(cost: Cost, run: Workspace, *, by_section: bool) -> Cost:
    """With a slot's share of the cores. `by_section` says that each thread holds a section of its own."""
    threads = threads_a_slot(run)
    if not by_section:
        return replace(cost, threads=threads, mem_gb=cost.mem_gb + _HOST_GB)
    each_gb = max(cost.mem_gb - _LIBRARIES_GB, 0.1)
    shared_gb = cost.mem_gb - each_gb + _HOST_GB
    allowed_gb = (run.cluster.max_mem_gb or math.inf) if run.cluster else memory_for_steps_gb(run)
    while threads > 1 and shared_gb + threads * each_gb > allowed_gb:
        threads -= 1
    return replace(cost, threads=threads, mem_gb=shared_gb + threads * each_gb)


def run_in_slot(slot: Slot, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in the worker that is this slot."""
    import torch

    global _own_device
    _own_device = slot.gpu.device
    torch.cuda.set_device(slot.gpu.index)
    torch.cuda.set_per_process_memory_fraction(slot.mem_gb / slot.gpu.total_gb, slot.gpu.index)
    try:
        return function(*arguments)
    finally:
        release_gpu_memory()


def own_device() -> str | None:
    """That of this worker's slot. None in any other process."""
    return _own_device

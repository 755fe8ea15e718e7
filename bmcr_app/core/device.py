"""Choose where PyTorch computes. A *device* is `cpu` or `cuda:N`, and its *backend* `cpu` or `cuda`."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from bmcr_app.core.errors import DataWarning, UsageError

T = TypeVar("T")

_LEAST_FREE_GB = 1.5
_PROBE_SECONDS = 300
"""The first import of PyTorch from a network file system can take minutes."""
_OUT_OF_MEMORY = re.compile(r"CUDA.*out of memory|CU[A-Z_]+_ALLOC_FAILED")
"""PyTorch's allocator and the driver say the first; cuBLAS, cuDNN and cuFFT the second."""


@dataclass(frozen=True)
class Gpu:
    """One of those that `CUDA_VISIBLE_DEVICES` leaves. With a `fault` it cannot be used."""

    index: int
    name: str
    free_gb: float = 0.0
    total_gb: float = 0.0
    fault: str = ""

    @property
    def device(self) -> str:
        return f"cuda:{self.index}"


@cache
def find_gpus() -> tuple[Gpu, ...]:
    """Each has been tried with a kernel."""
    if version("torch").endswith("+cpu"):  # spares the seconds that importing it takes
        return ()
    command = [sys.executable, "-P", str(Path(__file__).with_name("gpu_probe.py"))]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_PROBE_SECONDS, check=True)
    except subprocess.TimeoutExpired:
        return (Gpu(0, "The GPU", fault="its driver does not answer"),)
    except subprocess.CalledProcessError as error:
        return (Gpu(0, "The GPU", fault=f"trying it crashed with status {error.returncode}"),)
    return tuple(Gpu(**found) for found in json.loads(done.stdout.splitlines()[-1]))


def _fault(gpu: Gpu) -> str:
    return gpu.fault or (f"only {gpu.free_gb:.1f} GB of its memory are free" if gpu.free_gb < _LEAST_FREE_GB else "")


def usable_gpus() -> list[Gpu]:
    """The one with the most free memory first."""
    return sorted((gpu for gpu in find_gpus() if not _fault(gpu)), key=lambda gpu: -gpu.free_gb)


def resolve_device(name: str) -> str:
    """A device, from a user's `auto`, `cpu` or `cuda`. A GPU that does not work is passed over with a warning."""
    if name == "cpu":
        return "cpu"
    usable = usable_gpus()
    faults = " ".join(f"{gpu.name} cannot be used: {_fault(gpu).rstrip('.')}." for gpu in find_gpus() if _fault(gpu))
    if name == "cuda" and not usable:
        cause = f"no GPU works. {faults}" if faults else "PyTorch finds no GPU."
        raise UsageError(f"--device cuda was given, but {cause} Use --device cpu, or --device auto.")
    if faults:
        warnings.warn(f"{faults} Computing on {usable[0].name if usable else 'the CPU'} instead.", DataWarning, 2)
    return usable[0].device if usable else "cpu"


def backend_of(device: str) -> str:
    return device.partition(":")[0]


def is_out_of_gpu_memory(error: RuntimeError) -> bool:
    import torch

    return isinstance(error, torch.cuda.OutOfMemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def release_gpu_memory() -> None:
    """Hand back what PyTorch has cached. This does nothing in a process that has used no GPU."""
    import torch

    torch.cuda.empty_cache()


def with_cpu_fallback(compute: Callable[[str], T], device: str) -> tuple[T, str]:
    """The result on `device`, or on the CPU if the GPU runs out of memory; and the backend that gave it."""
    if device != "cpu":
        try:
            return compute(device), backend_of(device)
        except RuntimeError as error:
            if not is_out_of_gpu_memory(error):
                raise
        release_gpu_memory()  # only here, where the traceback no longer holds the tensors
    return compute("cpu"), "cpu"

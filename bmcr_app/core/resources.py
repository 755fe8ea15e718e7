"""What this process may use of the machine. A container or a batch job may be given far less than there is."""

from __future__ import annotations

import logging
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
    "ZARR_THREADING__MAX_WORKERS",
)


def _numbers(*files: Path) -> list[int]:
    """What the files hold. None if one is absent, or says `max` or -1, which mean that there is no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in either version of the interface."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / level for level in (own, *own.parents))


def _granted(variable: str) -> list[int]:
    """What SLURM gave this job. Not every cluster enforces that."""
    text = os.environ.get(variable, "")
    return [int(text)] if text.isdecimal() and int(text) else []


def available_cores(root: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu", root):
        if quota := _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits + _granted("SLURM_CPUS_PER_TASK") + _granted("SLURM_CPUS_ON_NODE"))


def available_memory_gb(root: Path = Path("/")) -> float:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _control_groups("memory", root):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    by_core = [each * cores for each in _granted("SLURM_MEM_PER_CPU") for cores in _granted("SLURM_CPUS_ON_NODE")]
    return min(limits + [megabytes * 2**20 for megabytes in _granted("SLURM_MEM_PER_NODE") or by_core]) / 2**30


def limit_threads(count: int) -> None:
    """Hold the numerical libraries to `count` threads, both those already loaded and those still to come.

    A BLAS that is loaded is never given more threads than it has: SciPy's OpenBLAS then crashes in a forked worker.
    """
    if "numpy" in sys.modules and os.environ.get("OPENBLAS_NUM_THREADS") != str(count):
        from threadpoolctl import ThreadpoolController

        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            library.set_num_threads(min(count, library.num_threads))
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(count)))
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(count)
    if "cv2" in sys.modules:
        sys.modules["cv2"].setNumThreads(count)
    if "zarr" in sys.modules:
        sys.modules["zarr"].config.set({"threading.max_workers": count})


def silence_tifffile() -> None:
    """In a process that is ours, damage is reported once, by us."""
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)


def settle_in() -> None:
    """Tell the libraries, before they load, what they cannot see: a share of the cores, or a read-only home."""
    silence_tifffile()
    if "OMP_NUM_THREADS" not in os.environ and (cores := available_cores()) < (os.cpu_count() or 1):
        limit_threads(cores)
    # Or matplotlib would warn and list the fonts anew in every process, and pydra's workers would fail.
    unset = [name for name in ("MPLCONFIGDIR", "XDG_CACHE_HOME") if not os.access(os.environ.get(name, ""), os.W_OK)]
    if unset and not os.access(os.environ.get("HOME", ""), os.W_OK):
        with suppress(OSError):
            cache = Path(tempfile.gettempdir(), f"bmcr-app-{os.getuid()}")
            cache.mkdir(mode=0o700, exist_ok=True)
            if cache.lstat().st_uid == os.getuid():
                os.environ.update(dict.fromkeys(unset, str(cache)))

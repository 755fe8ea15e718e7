"""What a run will need of time, memory and disk, and whether it is there."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from bmcr_app.core.resources import available_memory_gb
from bmcr_app.workflows.engine.costs import Task
from bmcr_app.workflows.engine.workspace import Workspace

_OWN_GB = 0.4
"""The process that plans, and the one that workers are forked from."""
_IDLE_GB = 0.6
"""A worker that has loaded PyTorch and ANTs."""


def memory_for_steps_gb(run: Workspace) -> float:
    """What the steps that run at one time may take together."""
    return max(min(run.mem_gb or float("inf"), 0.95 * available_memory_gb()) - _OWN_GB, 0.1)


def workers_may_idle(run: Workspace, largest_gb: float) -> bool:
    """Whether there is memory enough for workers to wait for their next step."""
    return run.nprocs * (largest_gb + _IDLE_GB) <= memory_for_steps_gb(run)


def wall_seconds(tasks: Sequence[Task], run: Workspace) -> float:
    """The longest chain of steps, or the time that the cores or the memory are taken for. Queues add to it."""
    own = {task: task.cost.seconds / task.cost.threads for task in tasks}
    ends: dict[Task, float] = {}
    for task in tasks:
        ends[task] = own[task] + max((ends.get(earlier, 0) for earlier in task.after), default=0)
    if run.cluster:
        return max(*ends.values(), sum(own.values()) / run.cluster.max_jobs)
    memory = memory_for_steps_gb(run)
    crowded = sum(own[task] * min(task.cost.mem_gb / memory, 1) for task in tasks)
    return max(*ends.values(), sum(task.cost.seconds for task in tasks) / run.nprocs, crowded)


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds > 5400 else f"{max(seconds / 60, 1):.0f} min"


def describe_time(tasks: Sequence[Task], run: Workspace) -> str:
    where = (
        f"in up to {run.cluster.max_jobs} jobs at once, plus their waits" if run.cluster else f"on {run.nprocs} core(s)"
    )
    return f"{_duration(wall_seconds(tasks, run))} {where}"


def describe_needs(tasks: Sequence[Task], run: Workspace, *, from_scratch: bool = True) -> str:
    largest = max(task.cost.mem_gb for task in tasks)
    if run.cluster:
        memory = f"{largest:.1f} GB a job"
    else:
        together = max(largest, min(largest * run.nprocs, memory_for_steps_gb(run)))
        memory = f"{together + _OWN_GB:.1f} GB, and no less than {largest + _OWN_GB:.1f} GB with a lower --mem-gb"
    lines = [
        "From scratch, roughly:" if from_scratch else "What is left takes roughly, at most:",
        f"  time    {describe_time(tasks, run)}",
        f"  memory  up to {memory}",
        f"  disk    {max(sum(task.cost.disk_gb for task in tasks), 0.1):.1f} GB",
    ]
    return "\n".join(lines)


def _written_gb(folder: Path) -> float:
    return 1e-9 * sum(Path(top, name).lstat().st_size for top, _, names in os.walk(folder) for name in names)


def shortages(tasks: Sequence[Task], run: Workspace) -> Iterator[str]:
    """A warning for each thing that these steps will run out of."""
    existing = next(path for path in (run.output_dir, *run.output_dir.parents) if path.exists())
    needed, free = sum(task.cost.disk_gb for task in tasks), shutil.disk_usage(existing).free * 1e-9
    if needed > free:  # only then is it worth counting what an earlier run has left
        needed -= sum(_written_gb(run.output_dir / f"sub-{subject}") for subject in {task.subject for task in tasks})
    if needed > free:
        yield f"The outputs take about {needed:.1f} GB more disk, but {free:.1f} GB are free at {run.output_dir}."
    largest = max(tasks, key=lambda task: task.cost.mem_gb)
    text = f"The step '{largest.title}' takes about {largest.cost.mem_gb + _OWN_GB:.1f} GB of memory"
    if run.mem_gb and largest.cost.mem_gb + _OWN_GB > run.mem_gb:
        yield f"{text}, more than --mem-gb {run.mem_gb:g}. It {'may be killed' if run.cluster else 'will run alone'}."
    elif not run.cluster and largest.cost.mem_gb + _OWN_GB > available_memory_gb():
        yield f"{text}, but this process may use only {available_memory_gb():.1f} GB. It may be killed."
    end, seconds = os.environ.get("SLURM_JOB_END_TIME", ""), wall_seconds(tasks, run)
    if end.isdecimal() and seconds > (left := int(end) - time.time()):
        yield (
            f"The run may take {_duration(seconds)}, but this job ends in {_duration(left)}. "
            "If it is cut short, the same command resumes it."
        )

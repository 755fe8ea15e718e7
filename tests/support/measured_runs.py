"""The time and memory of a whole command, with all its workers. Linux only."""

import os
import resource
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

from support.app import BIN

_AT_WORK_GB = 0.4


def memories_gb(leader):
    """Of each process in a session, with shared pages counted once in all."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            if os.getsid(int(folder.name)) == leader:
                found.append(int((folder / "smaps_rollup").read_text().partition("Pss:")[2].split()[0]) / 2**20)
        except (OSError, IndexError):
            continue
    return found


def measured_run(bids, out, *words, memory=True):
    """CPU seconds are those of the first process, and so of the whole run only with one worker.

    `large_workers` is the most processes that held more than their libraries at one time.
    """
    command, peak, large = [BIN / "bmcr-app", bids, out, "participant", *map(str, words)], 0.0, 0
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True) as run:
        while memory and run.poll() is None:
            held = memories_gb(run.pid)
            peak, large = max(peak, sum(held)), max(large, sum(one > _AT_WORK_GB for one in held))
            time.sleep(0.2)
    assert run.returncode == 0, command
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return SimpleNamespace(wall_s=time.perf_counter() - start, cpu_s=cpu, peak_gb=peak, large_workers=large)

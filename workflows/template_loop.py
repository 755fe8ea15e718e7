"""Template building as a pydra loop. pydra's interface changes between releases, so only this module uses it."""

# pydra reads the annotations of a task's function, so they must not be postponed here.
import asyncio
import math
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import BmcrError
from bmcr_app.core.resources import limit_threads
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.workflows.engine.cluster import Cluster, Queue
from bmcr_app.workflows.engine.estimates import memory_for_steps_gb
from bmcr_app.workflows.engine.pool import Pool
from bmcr_app.workflows.graph import Cost
from bmcr_app.workflows.records import is_done
from bmcr_app.workflows.steps import averaging
from bmcr_app.workflows.steps.averaging import Loop


def _call(pickled: bytes, threads: int) -> Any:
    """Returns a user's mistake instead of raising it, because pydra would turn it into a traceback."""
    limit_threads(threads)
    try:
        pickle.loads(pickled)()
    except (BmcrError, OSError) as error:
        return error
    return None


def _run_as_job(pickled_task: Path, index: int) -> None:
    from pydra.engine.helpers import load_task

    task = load_task(pickled_task, index)
    (task.cache_dir / f"{task.checksum}.lock").unlink(missing_ok=True)  # left if this job was killed before
    task(rerun=True)


def _on_slurm(cluster: Cluster, cost: Cost, cache: Path, name: str) -> Any:
    import pydra
    from pydra.engine.workers import SlurmWorker

    queue, places = Queue(cluster, cache), asyncio.Semaphore(cluster.max_jobs)

    class Worker(SlurmWorker):
        """pydra's own needs SLURM's accounting, ignores `max_jobs` for a split task, and cannot enter a container."""

        async def run_el(self, runnable: Any, **_: Any) -> None:
            index, pickled_task, _task = runnable
            async with places:
                ticket = queue.submit(f"{name}_{index}", ["-m", __name__, pickled_task, index], cost)
                while queue.is_pending(ticket):
                    await asyncio.sleep(self.poll_delay)

        def close(self) -> None:
            queue.cancel()

    return pydra.Submitter(Worker, poll_delay=0.5)


def _on_this_machine(workers: int) -> Any:
    import pydra

    if workers == 1:
        return pydra.Submitter("serial")
    submitter = pydra.Submitter("cf", n_procs=workers)
    submitter.worker.pool.shutdown()
    submitter.worker.pool = Pool(workers, reuse=True)
    return submitter


def _run_all(calls: Sequence[partial[None]], loop: Loop, cost: Cost) -> None:
    """One task, split over the calls. Steps keep their own records, so pydra's cache is thrown away."""
    run, name = loop.run, f"template_{calls[0].func.__name__}"
    if not (calls := [call for call in calls if not is_done(call)]):
        return
    (cache := loop.folder / f"jobs-{uuid.uuid4().hex[:8]}").mkdir()
    os.environ["PYDRA_HASH_CACHE"] = str(cache / "hashes")
    from pydra.engine.task import FunctionTask

    if run.cluster:
        threads, calls = cost.threads, [run.cluster.remote(call, cost) for call in calls]
        submitter = _on_slurm(run.cluster, cost, cache, name)
    else:
        workers = max(1, min(run.nprocs, len(calls), int(memory_for_steps_gb(run) / cost.mem_gb)))
        threads, submitter = run.nprocs // workers, _on_this_machine(workers)
    task = FunctionTask(_call, name=name, threads=threads, cache_dir=cache)
    task.split("pickled", pickled=[pickle.dumps(call) for call in calls])
    with submitter:
        try:
            results = submitter(task)
        finally:
            _drop_waiting(submitter.loop)
    limit_threads(run.nprocs)
    shutil.rmtree(cache)
    for result in results:
        if result.output.out is not None:
            raise result.output.out


def _drop_waiting(events: asyncio.AbstractEventLoop) -> None:
    """After one call has failed, pydra leaves the others waiting, and Python would print a traceback for each."""
    if waiting := asyncio.all_tasks(events):
        for one in waiting:
            one.cancel()
        events.run_until_complete(asyncio.gather(*waiting, return_exceptions=True))


def template_voxels(loop: Loop) -> float:
    return max(math.prod(read_grid(brain.image).extent) for brain in loop.brains) / loop.spacing_mm**3


def member_cost(loop: Loop) -> Cost:
    """Registering one brain, and holding it with its warp on the template's grid."""
    voxels = template_voxels(loop)
    working = min(voxels, loop.run.config.registration.max_working_voxels)
    return Cost(10 + working * 8e-6 + voxels * 2e-6, 1 + working * 2.5e-7 + voxels * 8e-8, loop.run.nprocs, gpu=True)


def run_loop(loop: Loop, say: Callable[[str], None]) -> int:
    """Register and average until the shape is still, then once more in full detail. Returns the last round."""
    settings, one = loop.run.config.template, member_cost(loop)
    every = replace(one, seconds=one.seconds * len(loop.brains))
    loop.folder.mkdir(parents=True, exist_ok=True)
    _run_all([partial(averaging.start, loop)], loop, every)
    number, still = 0, False
    while True:
        number += 1
        last = still or number == settings.iterations
        _run_all([partial(averaging.contribute, loop, number, i, last) for i in range(len(loop.brains))], loop, one)
        _run_all([partial(averaging.average, loop, number)], loop, replace(every, gpu=False))
        change = loop.record(number).facts["ShapeChangeMm"]
        say(f"round {number}: the shape moved by {change * 1000:.0f} µm")
        if last:
            return number
        still = change < settings.tolerance * loop.spacing_mm


if __name__ == "__main__":
    _run_as_job(Path(sys.argv[1]), int(sys.argv[2]))

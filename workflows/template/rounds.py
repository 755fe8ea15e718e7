"""A round of template building as a pydra workflow: split over the brains, register each, combine and average.

pydra's interface changes between releases, so only this module uses it.
"""

# pydra reads the annotations of a task's function, so they must not be postponed here.
import asyncio
import contextlib
import os
import pickle
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydra
from pydra.engine.helpers import load_task
from pydra.engine.task import FunctionTask
from pydra.engine.workers import Worker

from bmcr_app.core.errors import BmcrError
from bmcr_app.workflows.engine import ResumableInterface
from bmcr_app.workflows.engine.cluster import Queue
from bmcr_app.workflows.engine.gpus import Slot, slots_of
from bmcr_app.workflows.engine.pool import Pool

_POLL_SECONDS = 0.5
_WHOLE = -1
"""In the place of the index of a task that is not split."""


@dataclass(frozen=True)
class _Job:
    """A step as pydra's input. It keeps a record of its own, so pydra need only tell it from the others."""

    step: ResumableInterface

    def __bytes_repr__(self, _cache: Any) -> Iterator[bytes]:
        yield os.fsencode(self.step.record_path)


def _execute(job: Any) -> Any:
    return job.step.execute()


def _register(job: Any) -> Any:
    return job.step.execute()["contribution"]


def _average(job: Any, contributions: Any) -> Any:
    job.step.inputs.contributions = list(contributions)
    return job.step.execute()


def _keep_hashes_in(cache: Path) -> None:
    """pydra would keep them in the home folder, which may be read-only."""
    os.environ["PYDRA_HASH_CACHE"] = str(cache / "hashes")


def _run_task(pickled: Path, index: int) -> None:
    _keep_hashes_in(pickled.parents[1])
    task = load_task(pickled, None if index == _WHOLE else index)
    (task.cache_dir / f"{task.checksum}.lock").unlink(missing_ok=True)  # left if this job was killed before
    task(rerun=True)


def _error_file(pickled: Path, index: int) -> Path:
    return pickled.with_suffix(f".{index}.error")


def _run_as_job(pickled: Path, index: int) -> None:
    """A user's mistake is handed back as it is, to be told without a traceback."""
    try:
        _run_task(pickled, index)
    except (BmcrError, OSError) as error:
        _error_file(pickled, index).write_bytes(pickle.dumps(error))


class _Worker(Worker):
    """Runs tasks in this process, in a pool or as SLURM jobs, and raises what they raise.

    pydra's pool hangs once a worker is killed. Its SLURM worker needs accounting, ignores `max_jobs` for a split task,
    and cannot enter a container.
    """

    plugin_name = "bmcr"

    def __init__(
        self, step: ResumableInterface, cache: Path, workers: int, done: Collection[int], slots: Sequence[Slot]
    ) -> None:
        super().__init__()
        cluster = step.workspace.cluster
        self._queue = Queue(cluster, cache) if cluster else None
        self._places = asyncio.Semaphore(cluster.max_jobs if cluster else workers)
        self._slots = slots
        self._pool = Pool(workers, reuse=True, slots=slots) if workers > 1 or slots else None
        self._done = done

    async def run_el(self, runnable: Any, **_options: Any) -> None:
        is_split = isinstance(runnable, tuple)
        index, pickled, task = runnable if is_split else (_WHOLE, runnable.pickle_task(), runnable)
        async with self._places:
            if index in self._done:  # it only reads its record
                _run_task(pickled, index)
            elif self._queue:
                job = task.inputs.job[index] if is_split else task.inputs.job
                await self._submit(self._queue, f"template_{task.name}", job.step, pickled, index)
            elif self._pool and is_split:
                submit = self._pool.submit_to_gpu if self._slots else self._pool.submit
                await asyncio.wrap_future(submit(_run_task, pickled, index))
            else:
                _run_task(pickled, index)

    async def _submit(self, queue: Queue, name: str, step: ResumableInterface, pickled: Path, index: int) -> None:
        ticket = queue.submit(f"{name}_{max(index, 0)}", ["-m", __name__, pickled, index], step.cost)
        while queue.is_pending(ticket):
            await asyncio.sleep(_POLL_SECONDS)
        list(os.walk(queue.folder.parent))  # opening a folder makes NFS forget what it had not found there
        if _error_file(pickled, index).exists():
            raise pickle.loads(_error_file(pickled, index).read_bytes())

    async def fetch_finished(self, futures: Iterable[Any]) -> set[Any]:
        await asyncio.gather(*futures)
        if self._pool:
            self._pool.shutdown()  # its idle workers hold memory that the average needs
            self._pool = None
        return set()

    def close(self) -> None:
        if self._queue:
            self._queue.cancel()
        if self._pool:
            self._pool.shutdown()


def _drop_waiting(events: asyncio.AbstractEventLoop) -> None:
    """After one task has failed, pydra leaves the others waiting, and Python would print a traceback for each."""
    if waiting := asyncio.all_tasks(events):
        for one in waiting:
            one.cancel()
        events.run_until_complete(asyncio.gather(*waiting, return_exceptions=True))


def _new_cache(step: ResumableInterface) -> Path:
    """Steps keep their own records, so no cache of pydra's is used twice. It holds the logs of jobs."""
    step.record_path.parent.mkdir(parents=True, exist_ok=True)
    cache = Path(tempfile.mkdtemp(prefix="pydra-", dir=step.record_path.parent))
    _keep_hashes_in(cache)
    return cache


def _submit(
    runnable: Any, step: ResumableInterface, workers: int = 1, done: Collection[int] = (), slots: Sequence[Slot] = ()
) -> Any:
    cache = Path(runnable.cache_dir)
    submitter = pydra.Submitter(_Worker, step=step, cache=cache, workers=workers, done=done, slots=slots)
    with contextlib.chdir(cache), submitter:  # pydra changes the folder, and may fail before it changes back
        try:
            return submitter(runnable).output.out
        finally:
            _drop_waiting(submitter.loop)


def run_alone(step: ResumableInterface) -> dict[str, Any]:
    """The results of one step, which on a cluster is a job."""
    status = step.status()
    if status.reason is None:
        return status.results
    return _submit(FunctionTask(_execute, name=type(step).__name__, job=_Job(step), cache_dir=_new_cache(step)), step)


def init_round_wf(registrations: Sequence[ResumableInterface], update: ResumableInterface, cache: Path) -> Any:
    """`register` is split over the brains, and `average` takes its combined results."""
    workflow = pydra.Workflow(name="round", input_spec=["update"], update=_Job(update), cache_dir=cache)
    register = FunctionTask(_register, name="register", cache_dir=cache)
    workflow.add(register.split("job", job=[_Job(step) for step in registrations]).combine("job"))
    contributions = workflow.register.lzout.out
    workflow.add(
        FunctionTask(_average, name="average", job=workflow.lzin.update, contributions=contributions, cache_dir=cache)
    )
    workflow.set_output([("out", workflow.average.lzout.out)])
    return workflow


def run_round(registrations: Sequence[ResumableInterface], update: ResumableInterface, workers: int) -> dict[str, Any]:
    """The results of `update`, whose `contributions` are those of the `registrations`."""
    statuses = [step.status() for step in registrations]
    done = {index for index, status in enumerate(statuses) if status.reason is None}
    if len(done) == len(registrations):
        update.inputs.contributions = [status.results["contribution"] for status in statuses]
        return run_alone(update)
    slots = slots_of(update.workspace) if registrations[0].inputs.use_gpu else []
    return _submit(init_round_wf(registrations, update, _new_cache(update)), update, workers, done, slots)


if __name__ == "__main__":
    _run_as_job(Path(sys.argv[1]), int(sys.argv[2]))

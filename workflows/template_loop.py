"""Template building as a pydra loop. pydra's interface changes between releases, so only this module uses it."""

# pydra reads the annotations of a task's function, so they must not be postponed here.
import multiprocessing
import os
import pickle
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import BmcrError
from bmcr_app.core.resources import limit_threads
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


def _run_all(calls: Sequence[Callable[[], None]], loop: Loop) -> None:
    """One task, split over the calls. Steps keep their own records, so pydra's cache is thrown away."""
    workers = min(loop.run.nprocs, len(calls))
    with tempfile.TemporaryDirectory(dir=loop.folder) as cache:
        os.environ["PYDRA_HASH_CACHE"] = str(Path(cache) / "hashes")
        import pydra
        from pydra.engine.task import FunctionTask

        task = FunctionTask(_call, name="step", threads=loop.run.nprocs // workers, cache_dir=cache)
        task.split("pickled", pickled=[pickle.dumps(call) for call in calls])
        with pydra.Submitter("cf", n_procs=workers) if workers > 1 else pydra.Submitter("serial") as submitter:
            if workers > 1:  # pydra would fork, which deadlocks once PyTorch has started its threads
                submitter.worker.pool.shutdown()
                submitter.worker.pool = ProcessPoolExecutor(workers, multiprocessing.get_context("forkserver"))
            results = submitter(task)
    for result in results:
        if result.output.out is not None:
            raise result.output.out


def run_loop(loop: Loop, say: Callable[[str], None]) -> int:
    """Register and average until the shape is still, then once more in full detail. Returns the last round."""
    settings = loop.run.config.template
    loop.folder.mkdir(parents=True, exist_ok=True)
    _run_all([partial(averaging.start, loop)], loop)
    number, still = 0, False
    while True:
        number += 1
        last = still or number == settings.iterations
        _run_all([partial(averaging.contribute, loop, number, i, last) for i in range(len(loop.brains))], loop)
        _run_all([partial(averaging.average, loop, number)], loop)
        change = loop.record(number).facts["ShapeChangeMm"]
        say(f"round {number}: the shape moved by {change * 1000:.0f} µm")
        if last:
            return number
        still = change < settings.tolerance * loop.spacing_mm

"""Hand the pending steps to nipype's plugins, as these must be for a long run."""

from __future__ import annotations

import errno
import gc
import itertools
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nipype
from nipype.pipeline import plugins
from nipype.pipeline.plugins.multiproc import run_node
from nipype.utils.filemanip import savepkl

from bmcr_app.core.errors import BmcrError
from bmcr_app.workflows.engine.cluster import Queue
from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.estimates import memory_for_steps_gb, workers_may_idle
from bmcr_app.workflows.engine.gpus import Slot, slots_of, threads_a_slot
from bmcr_app.workflows.engine.plugins import Plugin
from bmcr_app.workflows.engine.pool import Pool
from bmcr_app.workflows.engine.walk import Pending, status_of
from bmcr_app.workflows.engine.workspace import Workspace

_JOB = "import sys, bmcr_app, nipype.utils.filemanip as files; files.loadpkl(sys.argv[1]).run()"


class _LoggedCrashes:
    def _report_crash(self, node: Any, result: Any = None) -> None:
        """nipype's own report breaks, and ends the whole run, if the node has left no result."""
        logging.getLogger("nipype").error("%s failed:\n%s", node.name, "".join(result["traceback"]))


class _Workers(_LoggedCrashes, plugins.MultiProcPlugin):
    """nipype's own pool waits for ever once a worker is killed, as happens when memory runs out."""

    pool: Any
    _taskid: int

    def __init__(self, arguments: Mapping[str, Any], *, reuse: bool, slots: Sequence[Slot] = ()) -> None:
        super().__init__(plugin_args=arguments)
        self.pool.shutdown()
        self.pool = Pool(self.processors, reuse=reuse, slots=slots)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self._taskid += 1
        submit = self.pool.submit_to_gpu if node.is_gpu_node() else self.pool.submit
        self._task_obj[self._taskid] = submit(run_node, node, updatehash, self._taskid)
        return self._taskid

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        return future.result() if future.done() else None


class _Slurm(_LoggedCrashes, plugins.SLURMPlugin):
    """nipype's own asks for no resources, calls squeue for each job at each poll, and breaks on a space in a path."""

    def __init__(self, arguments: Mapping[str, Any], queue: Queue, tasks: Sequence[Pending]) -> None:
        super().__init__(plugin_args={**arguments, "max_jobs": queue.cluster.max_jobs})
        self._queue, self._tasks = queue, {task.name: task for task in tasks}
        self._numbers = itertools.count(1)

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        """A step that is done, or that takes a moment, is not worth a wait in the queue."""
        node = self.procs[jobid]
        node._get_inputs()
        step = node.interface
        node.run_without_submitting = step.submits_jobs or step.cost == Cost() or status_of(step).reason is None
        return False

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        savepkl(file := str(self._queue.folder / f"{node.name}.pklz"), node)
        task, taskid = self._tasks[node.name], next(self._numbers)
        self._pending[taskid] = node, self._queue.submit(node.name, ["-c", _JOB, file], task.step.cost)
        return taskid

    def _get_result(self, taskid: int) -> Any:
        node, ticket = self._pending[taskid]
        if self._queue.is_pending(ticket):
            return None
        # Opening a folder makes NFS forget what it had not found there.
        records = getattr(node.interface, "record_path", self._queue.folder).parent
        list(itertools.chain(os.walk(node.output_dir()), os.walk(records)))
        return {"result": None, "traceback": None}


class _Log(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is told once, and not with a traceback for each line."""


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    logger, handler = logging.getLogger("nipype"), _Log(path, encoding="utf-8")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        with suppress(OSError):
            handler.close()


def _workflow(tasks: Sequence[Pending], plugin: Plugin, folder: Path) -> Any:
    """What is left of the graph. The results of the steps that are done are already set as inputs."""
    workflow, nodes, edges = nipype.Workflow("steps", base_dir=str(folder)), dict[Pending, Any](), []
    for task in tasks:
        nodes[task] = nipype.Node(task.step, name=task.name, mem_gb=task.cost.mem_gb, n_procs=task.cost.threads)
        nodes[task].run_without_submitting = not task.title
        edges += [(nodes[earlier], nodes[task], [(output, name)]) for earlier, output, name in task.edges]
    workflow.add_nodes(list(nodes.values()))
    workflow.connect(edges)
    workflow.config["execution"] = {
        **nipype.config._sections["execution"],
        "crashdump_dir": str(folder / "crashes"),
        "crashfile_format": "txt",
        "poll_sleep_duration": {"MultiProc": 0.05, "SLURM": 0.5}.get(plugin.name, 2),
        "create_report": False,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": False,
    }
    return workflow


@contextmanager
def _runner(
    nodes: Sequence[Pending], run: Workspace, plugin: Plugin, folder: Path, watch: Callable[..., None]
) -> Iterator[Any]:
    arguments = {**plugin.arguments, "status_callback": watch}
    if run.cluster:
        queue = Queue(run.cluster, folder)
        try:
            yield _Slurm(arguments, queue, nodes)
        finally:
            queue.cancel()
    elif plugin.name != "MultiProc":
        yield getattr(plugins, f"{plugin.name}Plugin")(plugin_args=arguments)
    elif run.nprocs == 1 and not plugin.arguments:
        yield plugins.LinearPlugin(plugin_args=arguments)
    else:
        slots = slots_of(run)
        gpu_threads = len(slots) * threads_a_slot(run)  # nipype counts a step's threads against its GPUs
        limits = {"n_procs": run.nprocs, "memory_gb": memory_for_steps_gb(run), "n_gpu_procs": gpu_threads}
        reuse = workers_may_idle(run, max(node.cost.mem_gb for node in nodes))
        workers = _Workers({**limits, "raise_insufficient": False, **arguments}, reuse=reuse, slots=slots)
        try:
            yield workers
        finally:
            workers.pool.shutdown()


def _cause(error: BaseException | str | list[str]) -> BaseException:
    """The exception behind a traceback that has come from a worker, as far as it can be told."""
    error = "".join(error) if isinstance(error, list) else error
    if isinstance(error, BmcrError | OSError):
        return error
    if found := re.search(rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT}|{errno.EFBIG})\]", str(error)):
        return OSError(int(found[1]), os.strerror(int(found[1])))
    return error if isinstance(error, BaseException) else RuntimeError(error.strip().rpartition("\n")[2])


def run_tasks(
    tasks: Sequence[Pending], run: Workspace, plugin: Plugin, folder: Path, watch: Callable[[Pending, str], None]
) -> dict[Pending | None, BaseException]:
    """Run every node that can run. `watch` is told of each "start" and "end".

    Returns what stopped a node, where nipype tells. Under None is what stopped the whole, or else the first node.
    """
    nodes, failed = {node.name: node for node in tasks}, list[Pending]()

    def tell(own: Any, status: str) -> None:
        if status == "exception":
            failed.append(nodes[own.name])
        elif nodes[own.name] not in failed:  # a node that failed in this process is also said to have ended
            watch(nodes[own.name], status)

    with _logging_to(folder / "nipype.log"), _runner(tasks, run, plugin, folder, tell) as runner:
        workflow = _workflow(tasks, plugin, folder)
        gc.freeze()  # nipype collects garbage at every poll, which would keep one core busy with our imports
        try:
            workflow.run(plugin=runner)
        except Exception as error:
            logging.getLogger("nipype").exception("The workflow did not finish")
            errors = getattr(runner, "_run_errors", [])
            own = zip(failed, map(_cause, errors), strict=True) if len(errors) == len(failed) else ()
            return dict([(None, _cause(error)), *own])
        finally:
            gc.unfreeze()
    return {}

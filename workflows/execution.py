"""Run a graph through nipype, with progress on the terminal and nipype's own chatter in a log file."""

from __future__ import annotations

import gc
import logging
import multiprocessing
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nipype
from nipype.pipeline import plugins
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from bmcr_app.core.errors import UsageError
from bmcr_app.core.resources import limit_threads
from bmcr_app.io.files import read_text
from bmcr_app.workflows.graph import Failure, Graph, failures, note_failure
from bmcr_app.workflows.jobs import Run

_TEMPORARY_FAILURE = 75


@dataclass(frozen=True)
class Plugin:
    name: str = "MultiProc"
    arguments: Mapping[str, Any] = field(default_factory=dict)


def choose_plugin(name: str | None, file: Path | None) -> Plugin:
    """From `--plugin`, and a YAML file with the keys `plugin` and `plugin_args`."""
    content: Any = {}
    if file:
        import yaml

        try:
            content = yaml.safe_load(read_text(file, max_bytes=2**20))
        except yaml.YAMLError:
            content = None
        valid = isinstance(content, dict) and content.keys() <= {"plugin", "plugin_args"}
        if not valid or not isinstance(content.get("plugin_args", {}), dict):
            raise UsageError(f"{file} must be YAML with the keys plugin and plugin_args, and no others.")
    name = str(name or content.get("plugin", "MultiProc"))
    known = {item[:-6].lower(): item[:-6] for item in dir(plugins) if item.endswith("Plugin")}
    if name.lower() not in known:
        raise UsageError(f"nipype has no plugin {name!r}. Choose from: {', '.join(known.values())}.")
    return Plugin(known[name.lower()], content.get("plugin_args", {}))


class _Workers(plugins.MultiProcPlugin):
    """nipype's pool waits for ever once a worker is killed, as happens when memory runs out. This one stops."""

    def _async_callback(self, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and (error := future.exception()):
            raise error
        return super()._get_result(taskid)

    def stop(self) -> None:
        for process in list((self.pool._processes or {}).values()):
            process.terminate()
        self.pool.shutdown(cancel_futures=True)


class _Watcher:
    """One bar, weighted by the steps' costs. Without a terminal, a line for each stage."""

    def __init__(self, graph: Graph, progress: Progress) -> None:
        self._stages, self._progress = graph.stages, progress
        self._task = progress.add_task("Starting", total=sum(cost.seconds for *_, cost in graph.stages.values()))
        self._announced: set[str] = set()
        self.finished: set[str] = set()

    def __call__(self, node: Any, status: str) -> None:
        subject, title, cost = self._stages[node.name]
        text = f"sub-{subject}: {title}"
        if status == "start":
            self._progress.update(self._task, description=text)
            if self._progress.disable and text not in self._announced:
                self._announced.add(text)
                task = self._progress.tasks[0]
                minutes = (task.time_remaining or 0) / 60
                left = f", about {minutes:.0f} min left" if minutes > 1.5 else ""
                self._progress.console.print(f"[{task.percentage:3.0f}%{left}] {text}", markup=False, highlight=False)
        elif status == "end":
            self.finished.add(node.name)
            self._progress.advance(self._task, cost.seconds)


@contextmanager
def _nipype_log(path: Path) -> Iterator[None]:
    logger, handler = logging.getLogger("nipype"), logging.FileHandler(path, encoding="utf-8")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        handler.close()


def _runner(run: Run, plugin: Plugin, watcher: _Watcher) -> Any:
    arguments = {"status_callback": watcher, **plugin.arguments}
    if plugin.name != "MultiProc":
        return getattr(plugins, f"{plugin.name}Plugin")(plugin_args=arguments)
    if run.nprocs == 1 and not plugin.arguments:
        return plugins.LinearPlugin(plugin_args=arguments)
    limit_threads(1)  # workers inherit it; a step that is given more threads raises it
    multiprocessing.set_forkserver_preload(["bmcr_app.workflows.worker"])
    memory = {"memory_gb": run.mem_gb} if run.mem_gb else {}
    pool = {"n_procs": run.nprocs, "mp_context": "forkserver", "raise_insufficient": False, **memory}
    return _Workers(plugin_args={**pool, **arguments})


def execute(graph: Graph, run: Run, plugin: Plugin, console: Console) -> dict[str, list[Failure]]:
    """Run every node that can run. Returns each subject's failures, which are none if it is complete."""
    log = run.work_dir / f"{graph.workflow.name}.log"
    run.work_dir.mkdir(parents=True, exist_ok=True)
    graph.workflow.config["execution"] = {
        **nipype.config._sections["execution"],
        "crashdump_dir": str(run.work_dir / "crashes"),
        "crashfile_format": "txt",
        "poll_sleep_duration": 0.05 if plugin.name == "MultiProc" else 2,
        "create_report": False,
        "remove_unnecessary_outputs": False,
    }
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    clock = (TimeElapsedColumn(), TextColumn("left:"), TimeRemainingColumn())
    progress = Progress(*columns, *clock, console=console, disable=not console.is_terminal, speed_estimate_period=3600)
    watcher, cause = _Watcher(graph, progress), ""
    with _nipype_log(log), progress:
        runner = _runner(run, plugin, watcher)
        gc.freeze()  # nipype collects garbage at every poll, which would keep one core busy with our imports
        try:
            graph.workflow.run(plugin=runner)
        except Exception as error:  # a step's own failure has left its message; anything else is told below
            cause = type(error).__name__
            logging.getLogger("nipype").exception("The graph did not finish")
        finally:
            gc.unfreeze()
            if isinstance(runner, _Workers):
                runner.stop()
    for name, (subject, *_) in graph.stages.items():
        # Plugins that submit the whole graph at once report on no node.
        if cause and name not in watcher.finished and not failures(run.work_dir, subject):
            text = (
                f"The run was cut short ({cause}), perhaps for want of memory. Run the same command again to resume, "
                f"with fewer --nprocs or a lower --mem-gb. Details are in {log}."
            )
            note_failure(run.work_dir, subject, name, Failure(text, _TEMPORARY_FAILURE))
    return {subject: failures(run.work_dir, subject) for subject, *_ in graph.stages.values()}

"""Run the steps that are not yet done, with progress on the terminal."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from bmcr_app.io.files import remove
from bmcr_app.io.locks import SubjectLock
from bmcr_app.workflows.engine.attempts import Attempt, Failure
from bmcr_app.workflows.engine.fingerprints import digest
from bmcr_app.workflows.engine.plugins import Plugin
from bmcr_app.workflows.engine.pool import start_loading
from bmcr_app.workflows.engine.runners import run_tasks
from bmcr_app.workflows.engine.walk import Agenda, Pending
from bmcr_app.workflows.engine.workspace import Workspace

_NODES_AT_ONCE = 1000


class _Watcher:
    """One bar, weighted by the steps' costs. Without a terminal, a line for each stage."""

    def __init__(self, nodes: Sequence[Pending], progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("Starting", total=sum(node.cost.seconds for node in nodes))
        self._announced: set[str] = set()
        self.finished: set[Pending] = set()

    def __call__(self, node: Pending, status: str) -> None:
        text = f"sub-{node.subject}: {node.title}" if node.subject else node.title
        if status == "start" and node.title:
            self._progress.update(self._task, description=text)
            if self._progress.disable and text not in self._announced:
                self._announced.add(text)
                task = self._progress.tasks[0]
                minutes = (task.time_remaining or 0) / 60
                left = f", about {minutes:.0f} min left" if minutes > 1.5 else ""
                self._progress.console.print(f"[{task.percentage:3.0f}%{left}] {text}", markup=False, highlight=False)
        elif status == "end":
            self.finished.add(node)
            self._progress.advance(self._task, node.cost.seconds)


def _waves(agendas: Mapping[str, Agenda]) -> Iterator[list[Pending]]:
    """Whole subjects, a few at a time, because nipype's work for each node grows with the size of its workflow."""
    wave: list[Pending] = []
    for agenda in agendas.values():
        wave += agenda.pending
        if len(wave) >= _NODES_AT_ONCE:
            yield wave
            wave = []
    if wave:
        yield wave


def _run_wave(
    tasks: Sequence[Pending],
    run: Workspace,
    plugin: Plugin,
    locks: Mapping[str, SubjectLock],
    folder: Path,
    watcher: _Watcher,
) -> dict[str, list[Failure]]:
    attempts = {task: Attempt(locks[task.subject], folder / f"{task.name}.json") for task in tasks}
    for task, attempt in attempts.items():
        task.step.guard = attempt
    folder.mkdir(parents=True)
    causes = run_tasks(tasks, run, plugin, folder, watcher)
    unfinished = {task for task in tasks if task not in watcher.finished} if causes else set()
    failures: dict[str, dict[Failure, None]] = {}
    for task in tasks:
        if task in unfinished and unfinished.isdisjoint(task.after):
            cause, step = (causes[task], task.name) if task in causes else (causes[None], "that starts the others")
            failure = attempts[task].failure() or Failure.of(cause, step, folder / "nipype.log")
            failures.setdefault(task.subject, {})[failure] = None
    return {subject: list(own) for subject, own in failures.items()}


def execute(
    agendas: Mapping[str, Agenda], run: Workspace, plugin: Plugin, locks: Mapping[str, SubjectLock]
) -> dict[str, list[Failure]]:
    """Run every step that can run. Returns the failures of those subjects that have any, each cause once.

    nipype's files and the jobs' logs are kept after a failure, until the same subjects are run again.
    """
    nodes = [task for agenda in agendas.values() for task in agenda.pending]
    if nodes and plugin.name == "MultiProc" and run.nprocs > 1:
        start_loading()
    for agenda in agendas.values():
        for renew in agenda.renewals:
            renew()
    name = f"participant-{digest(list(locks))[:8]}"
    for earlier in run.work_dir.glob(f"{name}-*"):
        remove(earlier)
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    clock = (TimeElapsedColumn(), TextColumn("left:"), TimeRemainingColumn())
    shown = console.is_terminal and bool(nodes)
    failures: dict[str, list[Failure]] = {}
    with Progress(*columns, *clock, console=console, disable=not shown, speed_estimate_period=3600) as progress:
        watcher = _Watcher(nodes, progress)
        for wave in _waves(agendas):
            folder = run.work_dir / f"{name}-{uuid.uuid4().hex[:8]}"
            if failed := _run_wave(wave, run, plugin, locks, folder, watcher):
                failures |= failed
            else:
                remove(folder)
    return failures

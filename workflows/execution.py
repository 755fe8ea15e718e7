"""Run the steps that are not yet done, with progress on the terminal."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from bmcr_app.io.files import remove
from bmcr_app.io.locks import SubjectLock
from bmcr_app.workflows.attempts import Attempt, Failure
from bmcr_app.workflows.graph import Node, Nodes
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.plugins import Plugin
from bmcr_app.workflows.pool import start_loading
from bmcr_app.workflows.records import fingerprint, is_done

_NODES_AT_ONCE = 1000


class _Watcher:
    """One bar, weighted by the steps' costs. Without a terminal, a line for each stage."""

    def __init__(self, nodes: Nodes, progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("Starting", total=sum(node.cost.seconds for node in nodes))
        self._announced: set[str] = set()
        self.finished: set[Node] = set()

    def __call__(self, node: Node, status: str) -> None:
        text = f"sub-{node.subject}: {node.title}"
        if status == "start":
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


def still_to_do(nodes: Nodes) -> Nodes:
    """The steps whose records are outdated, and those that wait for them."""
    waiting: dict[Node, None] = {}
    for node in nodes:
        if any(earlier in waiting for earlier in node.after) or not is_done(node.call):
            waiting[node] = None
    return list(waiting)


def _waves(nodes: Nodes) -> Iterator[Nodes]:
    """Whole subjects, a few at a time, because nipype's work for each node grows with the size of its workflow."""
    wave: Nodes = []
    for _, own in itertools.groupby(nodes, lambda node: node.subject):
        wave += own
        if len(wave) >= _NODES_AT_ONCE:
            yield wave
            wave = []
    if wave:
        yield wave


def _run_wave(
    nodes: Nodes, run: Run, plugin: Plugin, claims: Mapping[str, SubjectLock], folder: Path, watcher: _Watcher
) -> dict[str, list[Failure]]:
    from bmcr_app.workflows.engine.runners import run_workflow

    attempts = {}
    for node in nodes:
        call = run.cluster.remote(node.call, node.cost) if run.cluster else node.call
        attempts[node] = Attempt(call, node.cost.threads, claims[node.subject], folder / f"{node.name}.json")
    folder.mkdir(parents=True)
    causes = run_workflow(attempts, run, plugin, folder, watcher)
    unfinished = {node for node in nodes if node not in watcher.finished} if causes else set()
    failures: dict[str, dict[Failure, None]] = {}
    for node in nodes:
        if node in unfinished and unfinished.isdisjoint(node.after):
            cause, step = (causes[node], node.name) if node in causes else (causes[None], "that starts the others")
            failure = attempts[node].failure() or Failure.of(cause, step, folder / "nipype.log")
            failures.setdefault(node.subject, {})[failure] = None
    return {subject: list(own) for subject, own in failures.items()}


def execute(nodes: Nodes, run: Run, plugin: Plugin, claims: Mapping[str, SubjectLock]) -> dict[str, list[Failure]]:
    """Run every node that can run. Returns the failures of those subjects that have any, each cause once.

    nipype's files and the jobs' logs are kept after a failure, until the same subjects are run again.
    """
    if nodes and plugin.name == "MultiProc" and run.nprocs > 1:
        start_loading()
    name = f"participant-{fingerprint(list(claims))[:8]}"
    for earlier in run.work_dir.glob(f"{name}-*"):
        remove(earlier)
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    clock = (TimeElapsedColumn(), TextColumn("left:"), TimeRemainingColumn())
    shown = console.is_terminal and bool(nodes)
    failures: dict[str, list[Failure]] = {}
    with Progress(*columns, *clock, console=console, disable=not shown, speed_estimate_period=3600) as progress:
        watcher = _Watcher(nodes, progress)
        for wave in _waves(nodes):
            folder = run.work_dir / f"{name}-{uuid.uuid4().hex[:8]}"
            if failed := _run_wave(wave, run, plugin, claims, folder, watcher):
                failures |= failed
            else:
                remove(folder)
    return failures

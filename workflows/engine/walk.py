"""Walk a nipype graph without running it, to learn what must be done and why. Dry runs and runs share this."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import nipype
from nipype.pipeline.engine import generate_expanded_graph

from bmcr_app.core.errors import BmcrError
from bmcr_app.workflows.engine.costs import Task
from bmcr_app.workflows.engine.records import NEVER_DONE
from bmcr_app.workflows.engine.step import Status, Step


@dataclass(frozen=True, eq=False)
class Pending(Task):
    """A step that must run. Without a `status` it waits for others, and is redone only if their results change.

    `edges` lead from those others: each with its output and this step's input.
    """

    step: Step
    status: Status | None
    edges: tuple[tuple[Pending, str, str], ...]


@dataclass
class Agenda:
    """`steps` are all of them, and `pending` those that must run, each after those that it waits for."""

    steps: list[Task] = field(default_factory=list)
    pending: list[Pending] = field(default_factory=list)
    renewals: list[Callable[[], None]] = field(default_factory=list)

    @property
    def is_new(self) -> bool:
        """Whether no step has ever been done."""
        asked = (task.status for task in self.pending if task.status)
        untouched = all(status.reason == NEVER_DONE and status.share == 1 for status in asked)
        return untouched and sum(bool(t.title) for t in self.pending) == sum(bool(t.title) for t in self.steps)


def flatten(workflow: nipype.Workflow) -> nx.DiGraph:
    """A copy of the graph as nipype runs it: not nested, and without `inputnode` and `outputnode`."""
    return generate_expanded_graph(workflow._create_flat_graph())


def hand_on(graph: nx.DiGraph, node: nipype.Node, results: Mapping[str, Any]) -> None:
    """Set the inputs that a node's results are connected to."""
    outputs = node.outputs
    outputs.trait_set(**{name: value for name, value in results.items() if value is not None})
    for _, later, edge in graph.out_edges(node, data=True):
        for output, name in edge["connect"]:
            setattr(later.inputs, name, getattr(outputs, output))


def status_of(step: Step) -> Status:
    try:
        return step.status()
    except (BmcrError, OSError) as error:  # it shows again when the step runs, and is told with its remedy then
        return Status(f"it cannot be checked ({error})")


def walk(workflow: nipype.Workflow, subject: str, when_slow: Callable[[], None] = lambda: None) -> Agenda:
    """Ask each step whose inputs are known whether it is done. This only reads.

    `when_slow` is called once, if whole files turn out to need reading.
    """
    graph, agenda = flatten(workflow), Agenda()
    tasks: dict[nipype.Node, Task] = {}
    pending: dict[nipype.Node, Pending] = {}
    order = {node: place for place, node in enumerate(graph)}
    for node in nx.lexicographical_topological_sort(graph, key=order.get):
        step, name = node.interface, node.fullname.replace(".", "_")
        place = node.fullname.rpartition(".")[0]
        before = tuple(tasks[earlier] for earlier in graph.predecessors(node))
        tasks[node] = Task(name, subject, step.title, step.cost, before, workflow=place)
        awaited = [earlier for earlier in graph.predecessors(node) if earlier in pending]
        status = None if awaited else status_of(step)
        if status and status.renewals and not agenda.renewals:
            when_slow()
        agenda.renewals += status.renewals if status else ()
        if status and status.reason is None:
            hand_on(graph, node, status.results)
            continue
        edges = tuple((pending[one], out, to) for one in awaited for out, to in graph.edges[one, node]["connect"])
        cost = step.cost.times((status.share if status else 1) if step.title else 0)
        after = tuple(pending[earlier] for earlier in awaited)
        pending[node] = Pending(name, subject, step.title, cost, after, step, status, edges, workflow=place)
    agenda.steps, agenda.pending = list(tasks.values()), list(pending.values())
    return agenda

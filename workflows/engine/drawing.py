"""A picture of the steps, drawn from the graph that the walk has seen."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import networkx as nx
import pydot

from bmcr_app.core.errors import UsageError
from bmcr_app.io.files import atomic
from bmcr_app.workflows.engine.costs import Task
from bmcr_app.workflows.engine.walk import Agenda

_DRAWN_BY_GRAPHVIZ = (".svg", ".png", ".pdf")
_COLOURS = {"done": "white", "outdated": "#f4b860", "waiting": "#fdeccf"}
_Box = tuple[str, str]
"""The workflow and the title that steps have in common, as batches do."""


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".dot", *_DRAWN_BY_GRAPHVIZ):
        raise UsageError(f"The graph cannot be written as {path.name}. End the name with .svg, .png, .pdf or .dot.")
    if path.suffix.lower() != ".dot" and not shutil.which("dot"):
        raise UsageError(f"Drawing {path.name} needs Graphviz's `dot`. Install that, or ask for a .dot file.")


def _boxes(steps: Iterable[Task]) -> nx.DiGraph:
    """Without the steps that only pass values on, and without an arrow where a longer way leads too."""
    graph, nearest = nx.DiGraph(), dict[Task, dict[_Box, None]]()
    for step in steps:
        before = {box: None for earlier in step.after for box in nearest[earlier]}
        nearest[step] = {(step.workflow, step.title): None} if step.title else before
        if step.title:
            graph.add_node((step.workflow, step.title))
            graph.add_edges_from((box, (step.workflow, step.title)) for box in before if box not in nearest[step])
    if nx.is_directed_acyclic_graph(graph):  # steps of one title may have another between them
        graph.remove_edges_from(graph.edges - nx.transitive_reduction(graph).edges)
    return graph


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def draw(agendas: Iterable[Agenda], path: Path) -> None:
    """A box for each step inside a frame for each workflow. Steps to do are orange, and those that wait are pale."""
    picture = pydot.Dot(graph_type="digraph", fontname="Helvetica", fontsize=11, ranksep=0.3, nodesep=0.2)
    picture.set_node_defaults(
        shape="box", style=_quoted("rounded,filled"), fontname="Helvetica", fontsize=11, height=0.3
    )
    frames: dict[str, Any] = {"": picture}
    names: dict[_Box, str] = {}

    def frame(workflow: str) -> Any:
        if workflow not in frames:
            outer, _, own = workflow.rpartition(".")
            frames[workflow] = pydot.Cluster(str(len(frames)), label=_quoted(own), labeljust="l", color="gray60")
            frame(outer).add_subgraph(frames[workflow])
        return frames[workflow]

    for agenda in agendas:
        waiting = {(task.workflow, task.title): "waiting" for task in agenda.pending}
        states = waiting | {(task.workflow, task.title): "outdated" for task in agenda.pending if task.status}
        graph = _boxes(agenda.steps)
        for box in graph:
            names[box], colour = f"step{len(names)}", _COLOURS[states.get(box, "done")]
            frame(box[0]).add_node(pydot.Node(names[box], label=_quoted(box[1]), fillcolor=_quoted(colour)))
        for start, end in graph.edges:
            picture.add_edge(pydot.Edge(names[start], names[end], arrowsize=0.6))
    with atomic(path) as temporary:
        kind = path.suffix.lower()
        picture.write(str(temporary), format=kind[1:] if kind in _DRAWN_BY_GRAPHVIZ else "raw", encoding="utf-8")

"""A graph of steps, whose edges only say what must come first. Steps pass data through files.

It needs nothing of nipype, so a dry run, and a run that finds nothing to do, never load it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bmcr_app.workflows.engine.costs import Cost, Task

__all__ = ["Cost", "Graph", "Node", "Nodes"]


@dataclass(frozen=True, eq=False)
class Node(Task):
    """`call` is a step with its arguments, of which the first is its job."""

    call: partial[None]


Nodes = list[Node]


class Graph:
    """The nodes of one run, each after those that it waits for.

    In `milestones` a branch leaves the nodes that later branches may wait for, by job label and a name.
    `job_seconds` is given on a cluster, where a batch must be worth its wait in the queue.
    """

    def __init__(self, nprocs: int, job_seconds: float | None = None) -> None:
        self.nprocs, self._job_seconds = nprocs, job_seconds
        self.nodes: Nodes = []
        self.milestones: dict[tuple[str, str], Nodes] = {}

    def add(
        self,
        title: str,
        step: Callable[..., None],
        job: Any,
        *more: Any,
        after: Iterable[Node] = (),
        cost: Cost = Cost(),
    ) -> Nodes:
        """Add the call `step(job, *more)`. The result can go into the `after` of others, alone or joined by `+`."""
        name = re.sub(r"\W", "_", f"{job.label}_{step.__name__}_{len(self.nodes)}")
        cost = replace(cost, threads=min(cost.threads, self.nprocs))
        self.nodes.append(Node(name, job.subject, title, cost, tuple(dict.fromkeys(after)), partial(step, job, *more)))
        return self.nodes[-1:]

    def add_batches(
        self,
        title: str,
        step: Callable[..., None],
        job: Any,
        *more: Any,
        items: Any,
        after: Nodes,
        cost: Cost,
        unit: int = 1,
    ) -> Nodes:
        """Add `step(job, *more, batch)` for runs of `items`, in multiples of `unit`. `cost` is that of one item.

        Batches are long enough to be worth a process, and short enough to share the work and to show progress.
        """
        each = max(cost.seconds, 1e-3)
        seconds = self._job_seconds or max(5, min(each * len(items) / (2 * self.nprocs), 120))
        size = unit * max(1, round(seconds / each / unit))
        nodes = []
        for batch in (items[start : start + size] for start in range(0, len(items), size)):
            total = replace(cost, seconds=cost.seconds * len(batch), disk_gb=cost.disk_gb * len(batch))
            nodes += self.add(title, step, job, *more, batch, after=after, cost=total)
        return nodes

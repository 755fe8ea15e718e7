"""What each step of a workflow takes of time and memory, beside its own estimate. Linux only."""

import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import networkx as nx

from bmcr_app.workflows.engine.walk import flatten, hand_on
from bmcr_app.workflows.reporting import Reportlet

LOADED_GB = 0.25
"""What a worker holds before its step begins."""


@dataclass
class StepCost:
    """Of all batches of a step. `added_gb` is the peak less what the process held before, from earlier steps."""

    seconds: float = 0
    estimate_s: float = 0
    peak_gb: float = 0
    added_gb: float = 0
    estimate_gb: float = 0


def peak_memory_gb():
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) / 2**20


def time_steps(workflow, *, reportlets=False):
    """Run the steps in this process. Returns the `StepCost` of each, by its record."""
    graph, costs = flatten(workflow), defaultdict(StepCost)
    for node in nx.topological_sort(graph):
        if isinstance(step := node.interface, Reportlet) and not reportlets:
            hand_on(graph, node, {"warnings": []})
            continue
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
        start, before_gb = time.process_time(), peak_memory_gb()
        hand_on(graph, node, step.execute())
        if hasattr(step, "record_path"):
            own, peak_gb = costs[step.record_path.stem], peak_memory_gb()
            own.seconds += time.process_time() - start
            own.estimate_s += step.cost.seconds
            own.peak_gb, own.added_gb = max(own.peak_gb, peak_gb), max(own.added_gb, peak_gb - before_gb)
            own.estimate_gb = max(own.estimate_gb, step.cost.mem_gb)
    return dict(costs)

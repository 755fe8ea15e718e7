"""Run a subject's steps in order, in this process and without the report, for tests that need many runs."""

import random
from dataclasses import dataclass
from types import SimpleNamespace

import networkx as nx

from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.engine.walk import flatten, hand_on, walk
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.planning import SubjectPlan, plan_subject
from bmcr_app.workflows.reporting import Reportlet, WriteReport
from bmcr_app.workflows.run import Run


def plan_of(bids, out, config=None, templates=None, subject="01"):
    run = Run(bids, out, out / ".work", load_config(config))
    return plan_subject(run, TemplateLibrary.of(templates), subject, None)


def run_in_order(workflow, *, skipped=(), seed=None):
    """Execute each step once its inputs are known, in a random valid order if there is a seed. Returns the results."""
    graph, results = flatten(workflow), {}
    places = list(range(len(graph)))
    if seed is not None:
        random.Random(seed).shuffle(places)
    left_out = {node for node in graph if isinstance(node.interface, skipped)}
    for node in nx.lexicographical_topological_sort(graph, key=dict(zip(graph, places, strict=True)).get):
        if node not in left_out:
            results[node] = node.interface.execute()
            hand_on(graph, node, results[node])
        elif isinstance(node.interface, Reportlet):
            hand_on(graph, node, {"warnings": []})
    return results


@dataclass
class Done:
    """A subject whose steps have run."""

    plan: SubjectPlan
    by_node: dict

    @property
    def acquisitions(self):
        return self.plan.acquisitions

    @property
    def warnings(self):
        return next(found["all_warnings"] for found in self.by_node.values() if "all_warnings" in found)

    def results(self, record, acquisition=None):
        """Those of the step with that record name, as attributes. Of a step in batches, those of the first."""
        for node, found in self.by_node.items():
            path = getattr(node.interface, "record_path", None)
            if path and path.stem == record and (acquisition is None or path.parent == acquisition.records):
                return SimpleNamespace(**dict.fromkeys(node.outputs.copyable_trait_names()) | found)
        raise LookupError(f"no step is called {record}")


def run_plan(plan, *, reportlets=False, seed=None):
    skipped = WriteReport if reportlets else (WriteReport, Reportlet)
    return Done(plan, run_in_order(init_subject_wf(plan), skipped=skipped, seed=seed))


def run_steps(bids, out, config=None, templates=None, subject="01", **options):
    return run_plan(plan_of(bids, out, config, templates, subject), **options)


def outdated_records(plan, pattern):
    """The steps that a run would begin with, as `folder/record`, of those that match. This only reads."""
    first = (task.step for task in walk(init_subject_wf(plan), plan.subject).pending if task.status)
    records = (step.record_path.with_suffix("") for step in first if hasattr(step, "record_path"))
    return {f"{path.parent.name}/{path.name}" for path in records if path.match(pattern)}

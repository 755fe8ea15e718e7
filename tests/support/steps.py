"""Run a subject's steps in order, without nipype and the report, for tests that need many runs."""

from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.workflows.branches import branch_of
from bmcr_app.workflows.config import load_config
from bmcr_app.workflows.graph import Graph
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.planning import plan_subject
from bmcr_app.workflows.records import code_version


class AtOnce(Graph):
    """Branches add steps after those that they wait for, so each can be called as it is added."""

    def __init__(self, work_dir):
        super().__init__(1)

    def add(self, title, step, job, *more, after=(), cost=None):
        step(job, *more)
        return []


def plan_jobs(bids, out, config=None, templates=None):
    run = Run(bids, out, out / ".work", load_config(config), code_version())
    plan, preparations = plan_subject(run, TemplateLibrary.of(templates), "01", None)
    for prepare in preparations:
        prepare()
    return plan


def run_steps(bids, out, config=None, graph=AtOnce):
    plan = plan_jobs(bids, out, config)
    for job in plan.jobs:
        branch_of(job).wire(graph(out), job)
    return plan

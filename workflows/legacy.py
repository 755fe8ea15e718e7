"""Runs the branches whose steps are still plain functions of a job, inside a subject's nipype workflow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from bmcr_app.core.device import resolve_device
from bmcr_app.core.resources import limit_threads
from bmcr_app.report.page import Part
from bmcr_app.workflows.branch import Branch
from bmcr_app.workflows.engine import Cost, Flow, Inputs, Results, Value, Workflow, call
from bmcr_app.workflows.engine.ports import Ports
from bmcr_app.workflows.engine.records import NEVER_DONE
from bmcr_app.workflows.engine.step import Status, Step
from bmcr_app.workflows.graph import Graph, Node, Nodes
from bmcr_app.workflows.records import Record, is_done, records_behind
from bmcr_app.workflows.reporting import Reportlet
from bmcr_app.workflows.run import Run


class _Shared:
    """nipype copies every node three times, and a job can be large."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *_awaited: Any) -> Any:
        return self.function()

    def __deepcopy__(self, _: object) -> _Shared:
        return self


def once_done(outputs: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """What a function gives once all steps of an earlier acquisition are done, as an output. It must only read."""
    return call(_Shared(partial(function, *arguments)), outputs.warnings)


class _Function(Step):
    class input_spec(Inputs):
        after = Value(list[Any] | None)

    output_spec = Results

    def __init__(self, node: Node, run: Run) -> None:
        super().__init__()
        self._call, self.title, self.cost = _Shared(node.call), node.title, node.cost
        self._asks_for_gpu = bool(run.cluster and run.cluster.gpus and node.cost.gpu)
        self.inputs.use_gpu = node.cost.gpu and run.device == "cuda"

    def status(self) -> Status:
        return Status(results={"warnings": []}) if is_done(self._call) else Status(NEVER_DONE)

    def execute(self) -> dict[str, Any]:
        limit_threads(self.cost.threads)
        step: Any = self._call.function
        job, *more = step.args
        step.func(
            replace(job, run=replace(job.run, device=resolve_device("cuda"))) if self._asks_for_gpu else job, *more
        )
        return {"warnings": []}


@dataclass(frozen=True)
class _Drawing:
    parts: _Shared
    methods: _Shared


class _JobReportlet(Reportlet):
    class input_spec(Inputs):
        drawing = Value(_Drawing, nohash=True)
        state = Value(list[Any])

    def parts(self, inputs: Any) -> Iterable[Part]:
        return inputs.drawing.parts()

    def methods(self, inputs: Any) -> str:
        return inputs.drawing.methods()


def _state(branch: Branch[Any], job: Any) -> list[Any]:
    records = (Record(path) for path in sorted(job.records.glob("*.json")) if path.name != "reportlet.json")
    return [
        [one.digest for one in records],
        [path.name for path in job.annotations.files.values()],
        branch.methods(job),
    ]


def _warnings(branch: Branch[Any], job: Any) -> list[str]:
    assert branch.records
    return [text for step in branch.records(job) for text in job.record(step).facts.get("Warnings", ())]


class _Milestones(dict[tuple[str, str], Nodes]):
    """Any milestone of a converted branch is reached when its whole workflow is done."""

    def __missing__(self, key: tuple[str, str]) -> Nodes:
        return self[key[0], ""] if key[1] else {}[key]  # type: ignore[index]


class Adaptor(Graph):
    def __init__(self, flow: Flow, run: Run) -> None:
        super().__init__(run.nprocs, run.cluster.job_minutes * 60 if run.cluster else None)
        self._flow, self._run, self._done = flow, run, dict[Any, Any]()
        self.milestones = _Milestones()

    def add(
        self, title: str, step: Any, job: Any, *more: Any, after: Iterable[Node] = (), cost: Cost = Cost()
    ) -> Nodes:
        (node,) = super().add(title, step, job, *more, after=after, cost=cost)
        awaited = [self._done[earlier] for earlier in node.after]
        self._done[node] = self._flow.add_step(_Function(node, self._run), node.name, after=awaited).warnings
        return [node]

    def nest(self, workflow: Workflow) -> tuple[Any, Nodes]:
        """Its outputs, and what plain steps can wait for."""
        outputs, node = self._flow.nest(workflow), Node(workflow.name, "", "", Cost(), (), partial(print))
        self._done[node] = outputs.warnings
        return outputs, [node]

    def wire(self, branch: Branch[Any], job: Any, earlier: dict[str, Any]) -> Any:
        if branch.records is None:
            outputs, self.milestones[job.label, ""] = self.nest(branch.wire(job, earlier))
            return outputs
        last = branch.wire(self, job)
        done = [self._done[node] for node in last]
        report = _JobReportlet(
            self._run,
            job.records / "reportlet.json",
            Cost(10, max((node.cost.mem_gb for node in last), default=1)),
            drawing=_Drawing(_Shared(partial(branch.parts, job)), _Shared(partial(branch.methods, job))),
        )
        report.references = branch.references
        drawn = self._flow.add_step(
            report, f"{job.label}_report", state=call(_Shared(partial(_state, branch, job)), done)
        )
        warnings = self._flow.gather(f"{job.label}_warnings", call(_Shared(partial(_warnings, branch, job)), done))
        return Ports(job.label, {"reportlet": drawn.reportlet, "warnings": warnings})

    def records(self) -> Callable[[], set[Path]]:
        return _Shared(partial(records_behind, [node.call for node in self.nodes]))

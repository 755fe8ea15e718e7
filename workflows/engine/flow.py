"""Brief wiring: an output that is given as an input becomes an edge of a nipype workflow."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nipype
from nipype.interfaces.utility import IdentityInterface

from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.gpus import threads_a_slot
from bmcr_app.workflows.engine.interface import ResumableInterface, SectionInterface
from bmcr_app.workflows.engine.obsolete import RemoveObsolete
from bmcr_app.workflows.engine.ports import Call, Gather, Port, Ports, call, ports_in
from bmcr_app.workflows.engine.step import Step
from bmcr_app.workflows.engine.workspace import Workspace

_SHORTEST_BATCH_S = 5
_LONGEST_BATCH_S = 120
_EXECUTION = {"create_report": False, "remove_unnecessary_outputs": False, "crashfile_format": "txt"}


def _identifier(name: str, taken: Collection[str] = ()) -> str:
    name = re.sub(r"\W", "_", name)
    return next(one for n in range(len(taken) + 1) if (one := f"{name}_{n + 1}" if n else name) not in taken)


def _merged(tables: Sequence[Mapping[int, Any]]) -> dict[int, Any]:
    return {number: value for table in tables for number, value in table.items()}


def _joined(lists: Sequence[Sequence[str] | None]) -> list[str]:
    return list(dict.fromkeys(text for texts in lists for text in texts or ()))


def _about(topic: str, warnings: Sequence[str] | None) -> list[str]:
    return [f"{topic}: {text}" for text in warnings or ()]


def nodes_of(workflow: nipype.Workflow) -> list[nipype.Node]:
    """Those of nested workflows too."""
    return [workflow.get_node(name) for name in workflow.list_node_names()]


class Flow:
    """Builds one nipype workflow. Add steps and nested workflows, and `finish` it.

    An output of a step outside this workflow may be used like any other. It becomes a field of the `inputnode`, which
    is connected when the workflow is nested.

    Parameters
    ----------
    name
        Of the workflow.
    workspace
        The run's folders and resources.
    records
        The folder for the steps' records.
    topic
        What its own steps' warnings are about, where they could not tell it themselves.
    """

    def __init__(self, name: str, workspace: Workspace, records: Path, topic: str = "") -> None:
        self._topic = topic
        self._name, self._workspace, self._records = _identifier(name), workspace, records
        self._members: dict[str, Any] = {}
        self._edges: list[tuple[Port, Any, str]] = []
        self._warnings: list[Any] = []
        self._obsolete: list[Path] = []

    def add(
        self, kind: type[ResumableInterface], name: str, cost: Cost = Cost(), /, title: str = "", **inputs: Any
    ) -> Any:
        """Add a step, whose record is called `name`. Returns its outputs, as attributes.

        An input is a value, an output of another step, or a list, dictionary or dataclass with outputs in it.
        """
        return self._add(kind, name, name, cost, title, self._gathered(name, inputs))

    def add_batches(
        self,
        kind: type[SectionInterface],
        name: str,
        cost: Cost,
        /,
        sections: Sequence[int],
        title: str = "",
        **inputs: Any,
    ) -> Any:
        """Add a step for each run of `sections`. `cost` is that of one. Returns the outputs of all, by number.

        Batches are long enough to be worth a process, and short enough to share the work and to show progress.
        """
        size, sections, inputs = self._batch_size(cost, len(sections)), list(sections), self._gathered(name, inputs)
        declared = kind.input_spec.class_traits()
        tables = [key for key, value in inputs.items() if isinstance(value, dict) and declared[key].per_section]
        batches = list[Ports]()
        for start in range(0, max(len(sections), 1), size):
            numbers = sections[start : start + size]
            own = {key: {n: inputs[key][n] for n in numbers if n in inputs[key]} for key in tables}
            given = {**inputs, **own, "sections": numbers}
            batches.append(
                self._add(kind, f"{name}_batch{len(batches) + 1}", name, cost.times(len(numbers)), title, given)
            )
        if len(batches) == 1:
            return batches[0]
        fields = {field: [getattr(batch, field) for batch in batches] for field, _ in kind.output_spec().items()}
        merged = {field: call(_joined if field == "warnings" else _merged, parts) for field, parts in fields.items()}
        return Ports(name, self._gathered(name, merged, "all"))

    def add_step(self, step: Step, name: str, /, **inputs: Any) -> Any:
        """Add a step that is already made."""
        node = nipype.Node(step, _identifier(name, self._members), mem_gb=step.cost.mem_gb, n_procs=step.cost.threads)
        node.run_without_submitting = not step.title
        self._join(node, self._gathered(name, inputs))
        ports = {field: Port(node, field) for field in node.outputs.copyable_trait_names()}
        if step.title:
            self._warnings.append(call(_about, self._topic, ports["warnings"]) if self._topic else ports["warnings"])
        return Ports(name, ports)

    def gather(self, name: str, value: Any) -> Any:
        """One output from a value with several in it, to be given to more than one step."""
        return self._gathered(name, {name: value}, "")[name]

    def nest(self, workflow: nipype.Workflow) -> Any:
        """Add a finished workflow. Returns the fields of its `outputnode`, as attributes."""
        self._members[workflow.name] = workflow
        self._edges += [(port, workflow, f"inputnode.{field}") for field, port in vars(workflow).pop("awaits").items()]
        fields = workflow.get_node("outputnode").outputs.copyable_trait_names()
        self._warnings.append(Port(workflow, "outputnode.warnings"))
        return Ports(workflow.name, {field: Port(workflow, f"outputnode.{field}") for field in fields})

    def drop(self, *obsolete: str | Path) -> None:
        """Once all else here is done, remove the outputs of steps that no longer exist, by name, or these paths."""
        paths = (one if isinstance(one, Path) else self._records / f"{one}.json" for one in obsolete)
        self._obsolete += [path for path in paths if path.exists()]

    def warnings(self) -> Any:
        """Those of all the steps so far. A step that takes them waits for them all."""
        if len(self._warnings) > 1:
            self._warnings = [self.gather("warnings", call(_joined, self._warnings))]
        if self._obsolete:
            removal, self._obsolete = RemoveObsolete(self._obsolete, self._records), []
            awaited: Any = self._warnings[0] if self._warnings else []
            self._warnings = [self.add_step(removal, "remove_obsolete", warnings=awaited).warnings]
        return self._warnings[0] if self._warnings else []

    def records(self) -> list[Path]:
        """Those of all the steps so far."""
        nodes = (
            n for one in self._members.values() for n in (nodes_of(one) if isinstance(one, nipype.Workflow) else [one])
        )
        return sorted({node.interface.record_path for node in nodes if isinstance(node.interface, ResumableInterface)})

    def finish(self, **outputs: Any) -> nipype.Workflow:
        """The workflow, with these fields and `warnings` in its `outputnode`."""
        warnings = self.warnings()
        outputs = self._gathered("outputnode", {"warnings": warnings, **outputs}, "values")
        self._join(nipype.Node(IdentityInterface(list(outputs), mandatory_inputs=False), "outputnode"), outputs)
        awaited: dict[Port, str] = {}
        for port, _, _ in self._edges:
            if self._members.get(port.source.name) is not port.source and port not in awaited:
                awaited[port] = _identifier(port.field.rpartition(".")[2], awaited.values())
        if awaited:
            self._join(nipype.Node(IdentityInterface(list(awaited.values())), "inputnode"), {})
        workflow = nipype.Workflow(self._name)
        workflow.config["execution"] = dict(_EXECUTION)
        workflow.add_nodes(list(self._members.values()))
        connections: dict[tuple[Any, Any], list[tuple[str, str]]] = {}
        for port, target, field in self._edges:
            start = Port(self._members["inputnode"], awaited[port]) if port in awaited else port
            connections.setdefault((start.source, target), []).append((start.field, field))
        workflow.connect([(*ends, fields) for ends, fields in connections.items()])
        workflow.awaits = {field: port for port, field in awaited.items()}
        return workflow

    def _batch_size(self, cost: Cost, count: int) -> int:
        each, cluster = max(cost.seconds, 1e-3), self._workspace.cluster
        share = each * count / (2 * self._workspace.nprocs)
        seconds = cluster.job_minutes * 60 if cluster else max(_SHORTEST_BATCH_S, min(share, _LONGEST_BATCH_S))
        on_gpu = cost.gpu and self._workspace.backend == "cuda"
        return max(1, round(seconds / each)) * (threads_a_slot(self._workspace) if on_gpu else 1)

    def _add(
        self, kind: type[ResumableInterface], name: str, record: str, cost: Cost, title: str, inputs: Mapping[str, Any]
    ) -> Ports:
        edges = {key: value for key, value in inputs.items() if isinstance(value, Port)}
        known = {key: None if key in edges else value for key, value in inputs.items()}
        cost = replace(cost, threads=min(cost.threads, self._workspace.nprocs))
        step = kind(self._workspace, self._records / f"{record}.json", cost, **known)
        step.title = title or kind.title or kind.__name__
        if unset := [key for key in step.inputs.traits(mandatory=True) if inputs.get(key) is None]:
            raise TypeError(f"{kind.__name__} needs its input {unset[0]}.")
        return self.add_step(step, name, **edges)

    def _join(self, node: nipype.Node, inputs: Mapping[str, Any]) -> None:
        self._members[node.name] = node
        for field, value in inputs.items():
            if isinstance(value, Port):
                self._edges.append((value, node, field))
            elif value is not None:
                setattr(node.inputs, field, value)

    def _gathered(self, name: str, values: Mapping[str, Any], ending: str = "inputs") -> dict[str, Any]:
        """The same, but with one output in the place of each value that is built from outputs."""
        built = {
            key: v for key, v in values.items() if isinstance(v, Call) or (not isinstance(v, Port) and ports_in(v))
        }
        if not built:
            return dict(values)
        names: dict[Port, str] = {}
        for port in ports_in(built):
            names[port] = _identifier(f"in_{port.field.rpartition('.')[2]}", names.values())
        built = {_identifier(key): value for key, value in built.items()}
        edges = {field: port for port, field in names.items()}
        gathered = self.add_step(Gather(built, names), f"{name}_{ending}" if ending else name, **edges)
        return {
            key: getattr(gathered, _identifier(key)) if _identifier(key) in built else v for key, v in values.items()
        }

"""The workflow of the contrasts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.cortex.files.store import hemispheres, stored_flatmaps
from bmcr_app.io.bids.names import join_entities
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.workflows.comparison.contrasts.flatmaps import (
    AverageSquares,
    ContrastFlatmap,
    DivideFlatmap,
    MemberSquares,
)
from bmcr_app.workflows.comparison.contrasts.plan import ContrastMember, ContrastPlan
from bmcr_app.workflows.comparison.contrasts.regions import ContrastRegions, MemberTables
from bmcr_app.workflows.comparison.stacks import stacks_of
from bmcr_app.workflows.comparison.workflow import group_records, stated_settings
from bmcr_app.workflows.engine import Cost, Flow, Workflow, call
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.snapshots import anatomy_and_flatmaps_of, anatomy_of

_SECONDS_A_TEST = 1.5e-7
"""For one place and one relabelling."""


def _signal(plan: ContrastPlan) -> str:
    """The column of the depth profiles that stands for the measure."""
    return "intensity" if plan.measure == "intensity" else "density"


def _scale(plan: ContrastPlan, member: ContrastMember) -> float | None:
    """None if the measure is not one that a place in the cortex has."""
    return 1.0 if plan.measure == "intensity" else member.scales.get(plan.measure)


def _existing(paths: Mapping[str, Path]) -> dict[str, Path]:
    return {key: path for key, path in paths.items() if path.is_file()}


def _tables(plan: ContrastPlan, member: ContrastMember) -> MemberTables:
    one, space, atlases = member.processed, plan.space.name, plan.space.template.atlases
    scale = _scale(plan, member)
    profiled = atlases if scale and plan.kind == "anterograde" else ()
    return MemberTables(
        one.in_space(space),
        _existing({atlas: one.table(space, atlas) for atlas in atlases}),
        _existing({atlas: Output.TRACER_PROFILES.path(one.names, space=space, atlas=atlas) for atlas in profiled}),
        scale or 1.0,
    )


class _Squares:
    """Adds the step that divides a flat map, and each that averages an injection on it, once.

    Their records stay when a run leaves a subject or a contrast out, so that it need not be measured again.
    """

    def __init__(self, run: Run, built: Mapping[str, Any]) -> None:
        self.flow = Flow("squares_wf", run, group_records(run) / "brains")
        self.outputs: dict[str, Any] = {}
        self._run, self._built = run, built

    def _once(self, kind: type, name: str, field: str, cost: Cost, **inputs: Any) -> str:
        key = name.replace("-", "_")
        if key not in self.outputs:
            self.outputs[key] = getattr(self.flow.add(kind, name, cost, **inputs), field)
        return key

    def add(self, plan: ContrastPlan) -> tuple[str, list[tuple[ContrastMember, str, list[str]]]]:
        """The field of the squares; and each member that has stacks, with its field and their URIs."""
        space, members = plan.space, []
        template = call(anatomy_and_flatmaps_of, self._built.get(space.name, space.template))
        cost, bin_um = _stack_cost(plan), self._run.config.group.bin_um
        squares = self._once(
            DivideFlatmap, f"space-{space.name}_squares", "squares", cost, template=template, bin_um=bin_um
        )
        for member in plan.members:
            one, signal = member.processed, _signal(plan)
            stacks = stacks_of(one, space.name)
            if signal == "intensity":
                paths = {h: one.image(Output.FLATMAP, hemi=h, space=space.name, desc="tracerIntensity") for h in "LR"}
                stacks = replace(stacks, values=_existing(paths))
            if not _scale(plan, member):
                stacks, signal = replace(stacks, values={}, coverage={}), "none"
            name = f"{one.id}_space-{space.name}_{one.kind}_{signal}_squares"
            means = self._once(AverageSquares, name, "means", cost, squares=self.outputs[squares], stacks=stacks)
            members.append((member, means, [self._run.uri(path) for path in stacks.values.values()]))
        return squares, members


def _stack_cost(plan: ContrastPlan) -> Cost:
    voxels = math.prod(read_grid(next(iter(hemispheres(plan.space.template).values())).forward).shape)
    return Cost(0.5 + voxels * 2e-7, 0.4 + voxels * 6e-8)


def _is_on_flatmap(plan: ContrastPlan) -> bool:
    space = plan.space
    stacked = any(_scale(plan, one) and stacks_of(one.processed, space.name).values for one in plan.members)
    return stacked and not space.tables_only and bool(stored_flatmaps(space.template))


def init_contrasts_wf(run: Run, plans: Sequence[ContrastPlan], built: Mapping[str, Any]) -> Workflow:
    """Test each contrast by region, by area and depth, and on the flat map. The `outputnode` has `reportlets`.

    `built` has, by name, the output that gives a template which this run works on too.
    """
    flow, squares, reportlets = Flow("contrasts_wf", run, group_records(run)), _Squares(run, built), []
    flat = {number: squares.add(plan) for number, plan in enumerate(plans) if _is_on_flatmap(plan)}
    averaged = flow.nest(squares.flow.finish(**squares.outputs)) if flat else None
    for number, plan in enumerate(plans):
        name, template = join_entities(plan.entities), built.get(plan.space.name, plan.space.template)
        shared = {
            "contrast": plan.settings,
            "question": plan.question,
            "animals": list(plan.animals),
            "measure": plan.measure,
            "entities": dict(plan.entities),
            **stated_settings(run),
        }
        each = _SECONDS_A_TEST * run.config.group.permutations
        regions = sum(len(plan.space.template.label_table(atlas).names) for atlas in plan.space.template.atlases)
        tested = flow.add(
            ContrastRegions,
            f"{name}_regions",
            Cost(3 + 2 * regions * (1 + plan.settings.depths) * each, 0.5),
            template=call(anatomy_of, template),
            members=[_tables(plan, member) for member in plan.members],
            profiled=_signal(plan),
            **shared,
        )
        reportlets.append(tested.reportlet)
        if number in flat:
            divided, members = flat[number]
            cost = _stack_cost(plan)
            tested = flow.add(
                ContrastFlatmap,
                f"{name}_flatmap",
                replace(cost, seconds=4 * cost.seconds + 10_000 * each),
                template=call(anatomy_and_flatmaps_of, template),
                squares=getattr(averaged, divided),
                members=[
                    MemberSquares(one.animal.subject, getattr(averaged, means), _scale(plan, one) or 1.0, sources)
                    for one, means, sources in members
                ],
                **shared,
            )
            reportlets.append(tested.reportlet)
    return flow.finish(reportlets=reportlets)

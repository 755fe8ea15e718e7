"""What a group run takes from scratch, for its estimate. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bmcr_app.cortex.files.store import missing_masks, stored_flatmaps
from bmcr_app.io.images.nifti import read_grid
from bmcr_app.io.images.volume_series import series_shape
from bmcr_app.workflows.comparison.plan import ComparisonPlan
from bmcr_app.workflows.graph import Cost, Node, Nodes
from bmcr_app.workflows.group import GroupPlan, loops_of
from bmcr_app.workflows.hardi import HardiPlan
from bmcr_app.workflows.template_flatmaps import settings_for
from bmcr_app.workflows.template_loop import member_cost, template_voxels

_BRAIN_SHARE = 0.25
_ROUND_GB_A_VOXEL = 2e-8  # each brain's part of a round stays in the work folder

Steps = Iterator[tuple[str, Cost]]


def _node(title: str, cost: Cost, after: Nodes) -> Node:
    return Node(title, "", title, cost, tuple(after), partial(lambda: None))


def averaging_steps(plan: GroupPlan) -> Nodes:
    """The most rounds that every contrast can take. On a cluster these are jobs."""
    nodes, last = Nodes(), Nodes()
    for loop in loops_of(plan):
        one = member_cost(loop)
        member = replace(one, disk_gb=template_voxels(loop) * _ROUND_GB_A_VOXEL)
        for _ in range(plan.run.config.template.iterations):
            parts = [_node("Registering to the average", member, last) for _ in loop.brains]
            last = [_node("Averaging", replace(one, seconds=one.seconds * len(loop.brains)), parts)]
            nodes += parts + last
    return nodes


def _anatomy_steps(plan: GroupPlan) -> Steps:
    first, *others = loops_of(plan)
    voxels = template_voxels(first)
    fitting = replace(member_cost(first), disk_gb=voxels * 1e-8)
    yield from [("Aligning contrasts", fitting)] * len(others)
    yield from ((f"Linking to {space.name}", fitting) for space in plan.spaces)
    yield from [("Adding sections", fitting)] * len({one.names.label for one in plan.stained})
    if not all(map(missing_masks, plan.spaces)):
        stack = math.prod(settings_for(plan).size)
        seconds = 5 + voxels * 2e-6 + stack * 3e-6
        yield "Flattening the cortex", Cost(seconds, 0.8 + voxels * 2e-8, disk_gb=stack * 3e-8)


def _diffusion_steps(plan: HardiPlan) -> Steps:
    run, spacing = plan.run, plan.run.config.tractography.template_spacing_um / 1000
    voxels = values = 0.0
    for member in plan.members:
        grid, volumes = series_shape(member.series)
        voxels = max(voxels, math.prod(grid.no_finer_than(spacing).shape))
        values = max(values, voxels * volumes)
        held = math.prod(grid.shape) * volumes * _BRAIN_SHARE * 8e-9
        yield "Warping diffusion", Cost(10 + voxels * 1e-5 + values * 1e-6, 1.2 + held, disk_gb=values * 1e-9)
    brain, memory = voxels * _BRAIN_SHARE, 1 + min(values * 3e-9, 6)
    fitting = 0.02 if run.config.diffusion.multi_tissue else 0.002
    yield "Fitting diffusion models", Cost(3 + brain * fitting, memory, run.nprocs, disk_gb=values * 2e-9)
    if (tracking := run.config.tractography).method == "global":
        yield "Tracking fibres", Cost(3 + brain * tracking.global_iterations * 5e-6, memory, disk_gb=values * 5e-10)
    elif tracking.method != "none":
        yield "Tracking fibres", Cost(3 + brain * 0.003, memory, run.nprocs, disk_gb=values * 5e-10)


def _comparing_steps(plan: ComparisonPlan) -> Steps:
    for scene in plan.scenes:
        voxels = 0 if scene.tables_only else math.prod(scene.template.grid.shape)
        stacks = [files.forward for files in next(iter(stored_flatmaps(scene.template).values()), {}).values()]
        stack = sum(math.prod(read_grid(path).shape) for path in stacks) if voxels else 0
        seconds = len(scene.brains) * (1 + voxels * 2e-6) + len(scene.injections) * (0.5 + stack * 5e-8)
        yield f"Comparing in {scene.template.name}", Cost(3 + seconds, 0.5 + voxels * 3e-8 + stack * 2e-8)


def own_steps(plan: GroupPlan | None, comparison: ComparisonPlan, after: Nodes) -> Nodes:
    """What the command computes itself, one step after another."""
    steps = [*(_anatomy_steps(plan) if plan and plan.brains else ())]
    steps += _diffusion_steps(plan.hardi) if plan and plan.hardi else ()
    nodes = Nodes()
    for title, cost in (*steps, *_comparing_steps(comparison), ("Writing the report", Cost(5))):
        nodes.append(_node(title, cost, nodes[-1:] or after[-1:]))
    return nodes

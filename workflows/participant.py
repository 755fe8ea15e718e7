"""The participant graph: one `init_*_wf` for each branch. Costs were measured on one core of a 2 GHz Xeon."""

from __future__ import annotations

import math

from nipype import Node

from bmcr_app.io.store import SHARD
from bmcr_app.stpt.sums import native_grid
from bmcr_app.workflows.graph import Cost, Graph
from bmcr_app.workflows.jobs import MriJob, Space, TracerJob
from bmcr_app.workflows.planning import SubjectPlan
from bmcr_app.workflows.steps import (
    anatomy,
    full_resolution,
    locating,
    mapping,
    registering,
    reporting,
    segmenting,
    stitching,
)

Nodes = list[Node]


def _section_cost(job: TracerJob, nanoseconds: float) -> Cost:
    """For a step that takes so long a pixel, and holds a strip of shards with its pyramid."""
    _, rows, columns = job.nominal.shape
    return Cost(0.03 + rows * columns * nanoseconds * 1e-9, 0.6 + min(rows, SHARD) * columns * 20e-9)


def _volume_cost(job: TracerJob, nanoseconds: float, copies: float) -> Cost:
    voxels = math.prod(native_grid(job.nominal).shape)
    return Cost(0.3 + voxels * nanoseconds * 1e-9, 0.4 + voxels * copies * 4e-9)


def _registration_cost(job: TracerJob | MriJob, voxels: int) -> Cost:
    voxels = min(voxels, job.run.config.registration.max_working_voxels)
    return Cost(8 + voxels * 8e-6, 1 + voxels * 2.5e-7, job.run.nprocs)


def init_stitching_wf(graph: Graph, job: TracerJob) -> Nodes:
    """Tiles to the stitched store and the 50 µm channels."""
    sections, placed = list(job.slots), []
    if job.stack.tiled:
        survey = graph.add("Surveying tiles", stitching.survey, job, cost=Cost(5, 1))
        cost = Cost(_section_cost(job, 5).seconds, 0.8)
        placed = graph.add_batches("Aligning tiles", stitching.align, job, items=sections, after=survey, cost=cost)
    canvas = graph.add("Laying the canvas", stitching.lay_canvas, job, after=placed)
    cost = _section_cost(job, 20 * len(job.stack.roles))
    stitched = graph.add_batches("Stitching", stitching.stitch, job, items=sections, after=canvas, cost=cost)
    channels = graph.add("Averaging", stitching.assemble, job, after=stitched, cost=_volume_cost(job, 600, 3))
    return graph.add("Marking gaps", locating.mark_usable, job, after=channels, cost=_volume_cost(job, 80, 2))


def init_tracing_wf(graph: Graph, job: TracerJob, stitched: Nodes) -> Nodes:
    """The injection site, its cells and the tracer maps, as far as there are channels for them."""
    sections, done = list(job.slots), stitched
    if job.has_site:
        done = graph.add("Locating the injection", locating.locate, job, after=done, cost=_volume_cost(job, 200, 5))
        cost = _section_cost(job, 2)
        done = graph.add_batches("Finding cells", segmenting.detect, job, items=sections, after=done, cost=cost)
        done = graph.add("Outlining the site", segmenting.settle_site, job, after=done, cost=_volume_cost(job, 60, 3))
    if job.has("tracer"):
        ready = graph.add("Choosing thresholds", locating.calibrate, job, after=stitched)
        ready += graph.add("Choosing thresholds", segmenting.prepare_labels, job, after=stitched)
        cost = _section_cost(job, 120)
        labels = graph.add_batches("Segmenting", segmenting.segment, job, items=sections, after=ready, cost=cost)
        done = graph.add(
            "Mapping tracer", segmenting.make_maps, job, after=done + labels, cost=_volume_cost(job, 200, 4)
        )
    return done


def init_full_resolution_wf(graph: Graph, job: TracerJob, space: Space, ready: Nodes) -> Nodes:
    title, (planes, rows, columns) = f"Sections in {space.name}", full_resolution.sections_grid(job, space).shape
    unit = full_resolution.PLANES_AT_ONCE
    cost = Cost(0.05 + rows * columns * 250e-9, 1 + unit * min(rows, SHARD) * columns * 14e-9)
    arrays = graph.add(title, full_resolution.prepare, job, space, after=ready)
    step = full_resolution.resample_planes
    written = graph.add_batches(title, step, job, space, items=range(planes), after=arrays, cost=cost, unit=unit)
    return graph.add(title, full_resolution.finish, job, space, after=written)


def init_spaces_wf(graph: Graph, job: TracerJob, registrable: Nodes, traced: Nodes) -> Nodes:
    """Registration, and everything in each output space."""
    registered, done = {}, []
    for template in job.anchors:
        cost = _registration_cost(job, math.prod(template.grid.shape))
        title = f"Registering to {template.name}"
        registered[template.name] = graph.add(
            title, registering.register_tracer, job, template, after=registrable, cost=cost
        )
    for space in job.spaces:
        ready, cost = traced + registered[space.anchor.name], _volume_cost(job, 600, 5)
        if job.has("tracer") and space.template.atlases:
            done += graph.add(f"Regions of {space.name}", mapping.measure_regions, job, space, after=ready, cost=cost)
        if not space.tables_only:
            done += graph.add(f"Maps in {space.name}", mapping.carry_maps, job, space, after=ready, cost=cost)
            if job.run.config.full_resolution.enabled:
                done += init_full_resolution_wf(graph, job, space, ready)
    return done


def init_anatomy_wf(graph: Graph, job: MriJob) -> tuple[Nodes, Nodes]:
    """Returns the node that makes the brain mask, and those that write in the output spaces."""
    cost = _registration_cost(job, 4_000_000)
    corrected = graph.add("Correcting the MRI", anatomy.preprocess, job, cost=cost)
    registered = list(corrected)
    for template in job.anchors:
        title = f"Registering the MRI to {template.name}"
        registered += graph.add(title, anatomy.register_scan, job, template, after=corrected, cost=cost)
    carried = []
    for space in job.output_spaces:
        carried += graph.add(f"MRI in {space.name}", anatomy.carry_scans, job, space, after=registered, cost=Cost(3, 1))
    return graph.add("Masking the MRI", anatomy.mask_scan, job, after=registered, cost=Cost(2, 1)), carried


def init_subject_wf(graph: Graph, plan: SubjectPlan) -> None:
    """Every branch for which the subject has data, and the report."""
    done, masked = [], {}
    for scans in plan.mri:
        masked[scans.label], carried = init_anatomy_wf(graph, scans)
        done += masked[scans.label] + carried
    for job in plan.tracer:
        stitched = init_stitching_wf(graph, job)
        traced = init_tracing_wf(graph, job, stitched)
        cost = _volume_cost(job, 200, 5)
        registrable = graph.add("Masking tracer", locating.mark_registrable, job, after=stitched, cost=cost)
        done += traced + registrable + init_spaces_wf(graph, job, registrable, traced)
        if mri := plan.mri_for(job):
            ready, cost = registrable + masked[mri.label], _registration_cost(job, 4_000_000)
            done += graph.add("Registering to the MRI", anatomy.register_to_mri, job, mri, after=ready, cost=cost)
    memory = max((_volume_cost(job, 0, 4).mem_gb for job in plan.tracer), default=1)
    graph.add("Writing the report", reporting.write_report, plan, after=done, cost=Cost(10, memory))

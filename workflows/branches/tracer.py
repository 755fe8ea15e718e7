"""The two-photon branch: its checks and its graph. Costs are those of one core at about 2 GHz."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.cortex.files.store import why_no_flatmaps
from bmcr_app.io.bids.annotations import find_annotations
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images.store import SHARD
from bmcr_app.io.tiles.series import Section, Series
from bmcr_app.io.tiles.stack import SectionStack, inspect_series
from bmcr_app.stpt.sums import is_volume, native_grid
from bmcr_app.workflows.branch import Branch, Planning, registration_cost, unused_annotations
from bmcr_app.workflows.detectors import Task, check_detectors, model_for
from bmcr_app.workflows.graph import Cost, Graph, Nodes
from bmcr_app.workflows.jobs import MriJob, Space, TracerJob
from bmcr_app.workflows.reports import methods
from bmcr_app.workflows.reports.tracer import describe_series, tracer_parts
from bmcr_app.workflows.steps import (
    anatomy,
    flatmaps,
    full_resolution,
    locating,
    mapping,
    registering,
    segmenting,
    stitching,
    surveying,
)

MAX_NATIVE_VOXELS = 2**30
_GB_A_PIXEL = 1.3e-9  # compressed, with the pyramid
_DROPPED = {
    "tracer": "There is no tracer channel, so there are no tracer maps and no region tables.",
    "injection": "There is no injection channel, so no injection site is found and no cells are counted.",
}


def _nominal_canvas(stack: SectionStack, sections: Sequence[Section]) -> Grid:
    """The canvas by the stage positions alone, which is near enough to plan by."""
    size = np.ptp(np.concatenate([section.positions_mm for section in sections]), axis=0) / stack.pixel_mm
    shape = (stack.slots, *np.rint(size + stack.tile_shape))
    return Grid.of_sections(shape, (stack.spacing_mm, *stack.pixel_mm), (0, 0, 0), stack.orientation)


def _plan_series(planning: Planning, series: Series) -> TracerJob:
    run = planning.run
    stack, sections, notes = inspect_series(series)
    nominal = _nominal_canvas(stack, sections)
    if np.prod(native_grid(nominal).shape, dtype=float) > MAX_NATIVE_VOXELS:
        raise DataError(
            f"{series.source} spans {' × '.join(f'{size:.0f}' for size in nominal.extent)} mm, which at 50 µm is past "
            f"the limit of {MAX_NATIVE_VOXELS:,} voxels. Check the pixel size and the section spacing."
        )
    spaces, scans = [], []
    if is_volume(nominal):
        spaces = planning.spaces_for("2PE", nominal, series.source)
        scans = [job for job in planning.jobs if isinstance(job, MriJob)]
    elif planning.templates:
        notes.append(f"{stack.slots} section(s) are too few to register, so only native outputs are written.")
    mri = min(scans, key=lambda job: job.names.entities.get("ses") != series.entities.get("ses"), default=None)
    annotations = find_annotations(run.bids_dir, series.entities)
    annotations.check({section.number for section in sections})
    notes += [text for role, text in _DROPPED.items() if role not in stack.roles]
    notes += check_detectors(run.config, stack.roles, stack.pixel_mm) + unused_annotations(annotations, spaces)
    if "cells" in annotations.files and "injection" not in (*stack.roles, *annotations.files):
        notes.append(f"The annotation {annotations.files['cells'].name} is NOT used: there is no injection site.")
    if {"tracer", "injection"} & set(stack.roles):
        notes += filter(None, (why_no_flatmaps(space.template) for space in spaces if not space.tables_only))
    slots = {section.number: stack.slot(section) for section in sections}
    tiles = sum(len(section.names) for section in sections)
    names = Names(run.output_dir, series.entities)
    job = TracerJob(run, names, annotations, spaces, notes, series.source, stack, slots, tiles, nominal, mri)
    planning.preparations.append(partial(job.share_sections, sections))
    return job


def _plan(planning: Planning) -> Iterator[TracerJob]:
    return (_plan_series(planning, series) for series in planning.subject.series)


def _section_cost(job: TracerJob, nanoseconds: float) -> Cost:
    """For a step that takes so long a pixel, and holds a strip of shards with its pyramid."""
    _, rows, columns = job.nominal.shape
    return Cost(0.03 + rows * columns * nanoseconds * 1e-9, 0.6 + min(rows, SHARD) * columns * 20e-9)


def _network_cost(job: TracerJob, task: Task, nanoseconds: float) -> Cost:
    cost = _section_cost(job, nanoseconds)
    if model_for(job.run.config, task, job.stack.pixel_mm) is None:
        return cost
    return replace(cost, mem_gb=cost.mem_gb + 0.4, gpu=True)


def _volume_cost(job: TracerJob, nanoseconds: float, copies: float, written: float = 1) -> Cost:
    """For a step that holds so many copies of a 50 µm volume, and writes so many."""
    voxels = math.prod(native_grid(job.nominal).shape)
    return Cost(0.3 + voxels * nanoseconds * 1e-9, 0.4 + voxels * copies * 4e-9, disk_gb=voxels * written * 3e-9)


def init_stitching_wf(graph: Graph, job: TracerJob) -> Nodes:
    """Tiles to the stitched store and the 50 µm channels."""
    sections, placed = list(job.slots), []
    if job.stack.tiled:
        survey = graph.add("Surveying tiles", surveying.survey, job, cost=Cost(5, 1))
        cost = Cost(_section_cost(job, 5).seconds, 0.8)
        placed = graph.add_batches("Aligning tiles", surveying.align, job, items=sections, after=survey, cost=cost)
    canvas = graph.add("Laying the canvas", surveying.lay_canvas, job, after=placed)
    canvas += graph.add("Laying the canvas", locating.drop_leftovers, job, cost=Cost(0.1))
    pixels = math.prod(job.nominal.shape[1:]) * len(job.stack.roles)
    cost = replace(_section_cost(job, 20 * len(job.stack.roles)), disk_gb=pixels * _GB_A_PIXEL)
    stitched = graph.add_batches("Stitching", stitching.stitch, job, items=sections, after=canvas, cost=cost)
    channels = graph.add("Averaging", stitching.assemble, job, after=stitched, cost=_volume_cost(job, 600, 3, 7))
    return graph.add("Marking gaps", locating.mark_usable, job, after=channels, cost=_volume_cost(job, 80, 2))


def init_tracing_wf(graph: Graph, job: TracerJob, stitched: Nodes) -> Nodes:
    """The injection site, its cells and the tracer maps, as far as there are channels for them."""
    sections, done = list(job.slots), stitched
    if job.has_site:
        done = graph.add("Locating the injection", locating.locate, job, after=done, cost=_volume_cost(job, 200, 5))
        cost = _network_cost(job, "cells", 2)
        done = graph.add_batches("Finding cells", segmenting.detect, job, items=sections, after=done, cost=cost)
        done = graph.add("Outlining the site", segmenting.settle_site, job, after=done, cost=_volume_cost(job, 60, 3))
    if job.has("tracer"):
        ready = graph.add("Choosing thresholds", locating.calibrate, job, after=stitched)
        ready += graph.add("Choosing thresholds", segmenting.prepare_labels, job, after=stitched)
        cost = _network_cost(job, "tracer", 120)
        labels = graph.add_batches("Segmenting", segmenting.segment, job, items=sections, after=ready, cost=cost)
        done = graph.add(
            "Mapping tracer", segmenting.make_maps, job, after=done + labels, cost=_volume_cost(job, 200, 4)
        )
    return done


def init_full_resolution_wf(graph: Graph, job: TracerJob, space: Space, ready: Nodes) -> Nodes:
    title, (planes, rows, columns) = f"Sections in {space.name}", full_resolution.sections_grid(job, space).shape
    unit = full_resolution.PLANES_AT_ONCE
    cost = Cost(0.05 + rows * columns * 250e-9, 1 + unit * min(rows, SHARD) * columns * 14e-9)
    cost = replace(cost, disk_gb=rows * columns * len(job.stack.roles) * _GB_A_PIXEL)
    arrays = graph.add(title, full_resolution.prepare, job, space, after=ready)
    step = full_resolution.resample_planes
    written = graph.add_batches(title, step, job, space, items=range(planes), after=arrays, cost=cost, unit=unit)
    return graph.add(title, full_resolution.finish, job, space, after=written)


def init_spaces_wf(graph: Graph, job: TracerJob, registrable: Nodes, traced: Nodes) -> Nodes:
    """Registration, and everything in each output space."""
    registered, mapped, done = {}, traced + registrable, []
    for template in job.anchors:
        cost = registration_cost(job, math.prod(template.grid.shape))
        title = f"Registering to {template.name}"
        registered[template.name] = graph.add(
            title, registering.register_tracer, job, template, after=registrable, cost=cost
        )
        graph.milestones[job.label, f"register-{template.name}"] = registered[template.name]
        mapped += registered[template.name]
    for space in job.spaces:
        ready, cost = traced + registered[space.anchor.name], _volume_cost(job, 600, 5)
        if job.has("tracer") and space.template.atlases:
            mapped += graph.add(f"Regions of {space.name}", mapping.measure_regions, job, space, after=ready, cost=cost)
        if not space.tables_only:
            mapped += graph.add(f"Maps in {space.name}", mapping.carry_maps, job, space, after=ready, cost=cost)
            if flatmaps.has_flatmaps(job, space):
                unfolding = Cost(cost.seconds + 30, cost.mem_gb + 1.5)
                done += graph.add(f"Flatmaps of {space.name}", flatmaps.unfold, job, space, after=ready, cost=unfolding)
            if job.run.config.full_resolution.enabled:
                done += init_full_resolution_wf(graph, job, space, ready)
    graph.milestones[job.label, "mapped"] = mapped
    return mapped + done


def init_tracer_wf(graph: Graph, job: TracerJob) -> Nodes:
    stitched = graph.milestones[job.label, "stitched"] = init_stitching_wf(graph, job)
    traced = graph.milestones[job.label, "traced"] = init_tracing_wf(graph, job, stitched)
    cost = _volume_cost(job, 200, 5)
    registrable = graph.add("Masking tracer", locating.mark_registrable, job, after=stitched, cost=cost)
    graph.milestones[job.label, "registrable"] = registrable
    done = init_spaces_wf(graph, job, registrable, traced)
    if job.mri:
        ready, cost = registrable + graph.milestones[job.mri.label, "masked"], registration_cost(job, 4_000_000)
        done += graph.add("Registering to the MRI", anatomy.register_to_mri, job, job.mri, after=ready, cost=cost)
    return done


def _records(job: TracerJob) -> list[str]:
    steps = ["survey"] * job.stack.tiled + ["assemble", "coverage"] + ["locate", "site"] * job.has_site
    steps += ["calibrate", "maps"] * job.has("tracer") + ["register-T2w"] * bool(job.mri)
    steps += [f"register-{template.name}" for template in job.anchors]
    return steps + [f"{step}-{space.name}" for space in job.output_spaces for step in ("carry", "regions", "flatmaps")]


BRANCH = Branch(
    stage=20,
    prominence=10,
    job_type=TracerJob,
    plan=_plan,
    wire=init_tracer_wf,
    describe=describe_series,
    records=_records,
    parts=tracer_parts,
    methods=methods.tracer_methods,
    references=(methods.BMCR, methods.MARMONET),
)

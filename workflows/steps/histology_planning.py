"""What can be checked of mounted sections before the long work. Nothing is written here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.histology.placement import stage_axes
from bmcr_app.histology.reference import is_halved_by, side_of
from bmcr_app.io.bids.annotations import Annotations
from bmcr_app.io.bids.histology import STAINS, Sample, StainSeries, index_histology, stain_of
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.section_edits import Edit, apply_edits, read_edits
from bmcr_app.io.files import list_folder
from bmcr_app.io.images import nifti
from bmcr_app.io.tables import tabular
from bmcr_app.nets.model import load_model
from bmcr_app.spaces.templates import Template
from bmcr_app.stpt.sums import is_volume
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.histology_jobs import HistologyJob
from bmcr_app.workflows.jobs import TracerJob
from bmcr_app.workflows.steps import histology_placing as placing
from bmcr_app.workflows.steps import histology_reading as reading
from bmcr_app.workflows.steps import histology_registering as registering

_FEWEST_TO_REGISTER = 6
_LONGEST_MM = 250


def _annotations(planning: Planning, sample: Sample) -> tuple[list[Path], Annotations]:
    """The sample's tables of corrections, and its masks and sectors."""
    folder = Names(planning.run.bids_dir / "derivatives" / "annotations", sample.entities).folder("micr")
    sheets, files, unused = list[Path](), dict[str, Path](), list[Path]()
    for path in list_folder(folder) if folder.is_dir() else ():
        its, suffix, extension = parse_name(path.name)
        if extension == ".json" or any(its.get(key, value) != value for key, value in sample.entities.items()):
            continue
        stain = stain_of(its, "FLUO" if its.get("stain") == "cre" else "BF") if its.keys() & {"stain", "acq"} else None
        if suffix.casefold() == "bfsections":
            (sheets if extension in tabular.EXTENSIONS else unused).append(path)
        elif stain and suffix in ("mask", "sectors") and nifti.is_nifti(path):
            kind = (
                {"unaligned": f"mask-{stain}"}.get(its.get("desc", ""))
                if suffix == "mask"
                else f"sectors-{its.get('space')}"
            )
            if kind is None or stain not in sample.series:
                unused.append(path)
            elif (other := files.setdefault(kind, path)) != path:
                raise DataError(f"{path} and {other.name} correct the same thing. Keep one.")
    return sheets, Annotations(files, tuple(unused))


def _edits(sheets: Sequence[Path], series: Mapping[str, StainSeries]) -> dict[str, tuple[Path, dict[int, Edit]]]:
    """Each stain's corrections, with the table that holds them."""
    found: dict[str, tuple[Path, dict[int, Edit]]] = {}
    for path in sheets:
        its = parse_name(path.name)[0]
        named = [its.get(key, "").casefold().replace("cre", "retrograde") for key in ("desc", "stain", "acq")]
        default = next((stain for stain in named if stain in STAINS), next(iter(series)))
        for stain, edits in read_edits(path, series, default).items():
            if edits and (other := found.setdefault(stain, (path, edits))[0]) != path:
                raise DataError(f"{path} and {other.name} both correct the {stain} sections. Keep one.")
    return found


def nominal_grid(series: StainSeries) -> Grid:
    """The stack as it was mounted, which is near enough to plan by."""
    sections = list(series.sections.values())
    depth, size = np.ptp([one.depth_mm for one in sections]), np.median([one.shape for one in sections], axis=0)
    spacing = (max(depth / len(sections), series.spacing_mm), *sections[0].pixel_mm)
    grid = Grid.of_sections((len(sections), *size), spacing, (0, 0, 0), series.orientation)
    if grid.extent.max() > _LONGEST_MM:
        raise DataError(
            f"The sections like {sections[0].path} span {' × '.join(f'{side:.0f}' for side in grid.extent)} mm, past "
            f"the limit of {_LONGEST_MM}. Check the pixel size, and that the spacing is one step in their numbers."
        )
    return grid


def _hemisphere(planning: Planning, sample: Sample) -> str:
    stated = {series.hemisphere for series in sample.series.values() if series.hemisphere}
    if (asked := planning.run.config.histology.hemisphere) != "auto":
        if stated - {asked}:
            sample.notes.append(f"The hemisphere is taken as {asked}, though the import said {min(stated - {asked})}.")
        return asked
    if len(stated) > 1:
        raise DataError(
            f"The series of sub-{planning.subject.label} state the hemispheres {sorted(stated)}. Give --hemisphere."
        )
    return stated.pop() if stated else "both"


def _check_sides(template: Template, hemisphere: str) -> list[str]:
    """A template of one hemisphere, as Majka's is, cannot take the other."""
    mask = template.mask() or placing.template_volumes(template, "both")[0]
    if is_halved_by(mask, template.midline):
        return [
            f"{template.name} does not mirror itself about its midline, x = {template.midline:g} mm, so all of it is "
            "taken for what the sections show. Left and right in its tables depend on that line: correct it with "
            f"`bmcr template import {template.name} --midline X`."
        ]
    for side in ("L", "R") if hemisphere == "both" else (hemisphere,):
        if side_of(mask, template.midline, side).data.sum() < 0.15 * mask.data.sum():
            raise DataError(
                f"{template.folder} has no hemisphere {side}, but the sections show {hemisphere}. Choose a template "
                f"that has it, or give --hemisphere {'LR'[side == 'L']} if that is all they show."
            )
    return []


def _check(job: HistologyJob, notes: list[str]) -> None:
    for stain, series in job.series.items():
        if not (stage_axes(series.orientation).T @ stage_axes(job.orientation))[0, 0]:
            raise DataError(
                f"The {stain} sections of {job.names.label} have the orientation {series.orientation}, and so are not "
                f"cut in the plane of the others ({job.orientation}). Correct AnatomicalOrientation."
            )
        nominal_grid(series)
        reading.edited_masks(job, stain)
    if model := job.run.config.histology.retrograde_model:
        load_model(model, "retrograde")
    for template in () if job.tracer else job.anchors:
        notes += _check_sides(template, job.hemisphere)
        registering.drawn_sectors(job, template)


def _plan_sample(planning: Planning, sample: Sample) -> HistologyJob:
    run, notes, (sheets, annotations) = planning.run, sample.notes, _annotations(planning, sample)
    series = {stain: sample.series[stain] for stain in STAINS if stain in sample.series}
    edits = _edits(sheets, series)
    series |= {stain: apply_edits(series[stain], own, path) for stain, (path, own) in edits.items()}
    annotations = replace(
        annotations, files={**annotations.files, **{f"edits-{s}": path for s, (path, _) in edits.items()}}
    )
    volumes_of_it = (
        job
        for job in planning.jobs
        if isinstance(job, TracerJob)
        and is_volume(job.nominal)
        and job.names.entities.get("sample") == sample.entities.get("sample")
    )
    tracer = min(
        volumes_of_it, key=lambda job: job.names.entities.get("ses") != sample.entities.get("ses"), default=None
    )
    lead, spaces = next(iter(series.values())), tracer.spaces if tracer else []
    if not tracer and len(lead.sections) >= _FEWEST_TO_REGISTER:
        spaces = planning.spaces_for("BF", nominal_grid(lead), next(iter(lead.sections.values())).path.parent)
    elif not tracer and planning.templates:
        notes.append(f"{len(lead.sections)} section(s) are too few to register, so only native outputs are written.")
    names, corrections = Names(run.output_dir, sample.entities), {stain: own for stain, (_, own) in edits.items()}
    job = HistologyJob(
        run, names, annotations, spaces, notes, series, corrections, _hemisphere(planning, sample), tracer
    )
    _check(job, notes)
    used = {f"sectors-{name}" for template in job.anchors for name in (job.own, template.name) if not tracer}
    idle = [path for kind, path in annotations.files.items() if kind.startswith("sectors-") and kind not in used]
    notes += [
        f"The annotation {path.name} is NOT used: nothing here matches its name."
        for path in (*annotations.unused, *idle)
    ]
    if tracer and job.hemisphere != "both":
        notes.append("The hemisphere is not used: sections are matched to whole planes of the two-photon volume.")
    if "retrograde" in series and not job.detects_cells:
        notes.append("The pixels of the retrograde sections are too coarse to show single cells, so none are detected.")
    return job


def plan_histology(planning: Planning) -> Iterator[HistologyJob]:
    samples, unused = index_histology(planning.run.bids_dir, planning.subject.label)
    if unused and not samples and not planning.jobs:
        raise DataError(f"sub-{planning.subject.label} has no images that bmcr-app can use. {unused[0]}")
    for sample in samples:
        sample.notes.extend(unused)
        yield _plan_sample(planning, sample)

"""Everything that can be checked before the long work, and the jobs that result. Nothing is written here."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.errors import DataError, OutputError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.io import nifti
from bmcr_app.io.annotations import Annotations, find_annotations
from bmcr_app.io.dataset import MRI_CONTRASTS, Scan, index_subject
from bmcr_app.io.files import read_json
from bmcr_app.io.names import Names
from bmcr_app.io.series import Section, Series
from bmcr_app.io.stack import Stack, inspect_series
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.templates import HOW_TO_GET_ONE, Library
from bmcr_app.stpt.sums import native_grid
from bmcr_app.workflows.detectors import check_detectors
from bmcr_app.workflows.jobs import Job, MriJob, Run, Space, TracerJob
from bmcr_app.workflows.spaces import choose_templates, plan_routes

MAX_NATIVE_VOXELS = 2**30
_THINNEST_VOXELS = 4
_SIZE_RATIO = (1 / 30, 5)
_DROPPED = {
    "tracer": "There is no tracer channel, so there are no tracer maps and no region tables.",
    "injection": "There is no injection channel, so no injection site is found and no cells are counted.",
}


@dataclass(frozen=True)
class SubjectPlan:
    run: Run
    subject: str
    tracer: Sequence[TracerJob]
    mri: Sequence[MriJob]
    notes: Sequence[str]

    @property
    def label(self) -> str:
        return f"sub-{self.subject}"

    @property
    def jobs(self) -> list[Job]:
        return [*self.tracer, *self.mri]

    def mri_for(self, job: TracerJob) -> MriJob | None:
        """The scans of the same session, or else the subject's first."""
        session = job.names.entities.get("ses")
        nearest = sorted(self.mri, key=lambda scans: scans.names.entities.get("ses") != session)
        return nearest[0] if nearest and is_volume(job.nominal) else None


def is_volume(canvas: Grid) -> bool:
    """Whether there are enough sections to register in three dimensions."""
    return min(native_grid(canvas).shape) >= _THINNEST_VOXELS


def check_folders(run: Run) -> None:
    """Outputs must never land among the inputs."""
    bids = run.bids_dir
    inputs = [
        *bids.glob("sub-*"),
        bids / "sourcedata",
        *bids.glob("sourcedata/sub-*/*"),
        bids / "derivatives/annotations",
    ]
    for what, folder in (("output", run.output_dir), ("work", run.work_dir)):
        place = folder.resolve()
        if place == bids.resolve() or any(place.is_relative_to(path.resolve()) for path in inputs):
            raise UsageError(
                f"The {what} folder {folder} lies in the raw data. Choose one outside it, such as "
                f"{bids / 'derivatives' / 'bmcr-app'}."
            )
        existing = next(path for path in (place, *place.parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise OutputError(f"The {what} folder {folder} cannot be written: {existing} is a file, or is read-only.")
    description = run.output_dir / "dataset_description.json"
    found = read_json(description) if description.is_file() else None
    if found is not None and not (
        found.get("DatasetType") == "derivative" and "bmcr-app" in str(found.get("GeneratedBy"))
    ):
        raise UsageError(
            f"{run.output_dir} holds another dataset, {found.get('Name')!r}. Give the raw dataset first, "
            "and then a folder of its own for the outputs."
        )


def _nominal_canvas(stack: Stack, sections: Sequence[Section]) -> Grid:
    """The canvas by the stage positions alone, which is near enough to plan by."""
    size = np.ptp(np.concatenate([section.positions_mm for section in sections]), axis=0) / stack.pixel_mm
    shape = (stack.slots, *np.rint(size + stack.tile_shape))
    return Grid.of_sections(shape, (stack.spacing_mm, *stack.pixel_mm), (0, 0, 0), stack.orientation)


def _check_spaces(grid: Grid, spaces: Sequence[Space], where: object) -> None:
    for space in spaces:
        template = space.template
        ratio = grid.extent.max() / space.anchor.grid.extent.max()
        if not _SIZE_RATIO[0] < ratio < _SIZE_RATIO[1]:
            raise DataError(
                f"{where} is {grid.extent.max():.3g} mm across, but the template {space.anchor.name} is "
                f"{space.anchor.grid.extent.max():.3g} mm. Check the pixel size and its unit, or choose another space."
            )
        for image, _ in template.atlases.values():
            nifti.read_grid(image)


def _annotation_notes(annotations: Annotations, spaces: Sequence[Space]) -> list[str]:
    anchors = {f"landmarks-{space.anchor.name}" for space in spaces}
    idle = [path for kind, path in annotations.files.items() if kind.startswith("landmarks-") and kind not in anchors]
    return [
        *(f"The annotation {path.name} is NOT used: its name is not one that is known." for path in annotations.unused),
        *(f"The annotation {path.name} is NOT used: nothing is registered to that template." for path in idle),
    ]


def _tracer_job(run: Run, series: Series, spaces: Sequence[Space]) -> tuple[TracerJob, list[Section]]:
    stack, sections, notes = inspect_series(series)
    nominal = _nominal_canvas(stack, sections)
    if np.prod(native_grid(nominal).shape, dtype=float) > MAX_NATIVE_VOXELS:
        raise DataError(
            f"{series.source} spans {' × '.join(f'{size:.0f}' for size in nominal.extent)} mm, which at 50 µm is past "
            f"the limit of {MAX_NATIVE_VOXELS:,} voxels. Check the pixel size and the section spacing."
        )
    if spaces and not is_volume(nominal):
        notes.append(f"{stack.slots} section(s) are too few to register, so only native outputs are written.")
        spaces = []
    _check_spaces(nominal, spaces, series.source)
    annotations = find_annotations(run.bids_dir, series.entities)
    annotations.check({section.number for section in sections})
    notes += [text for role, text in _DROPPED.items() if role not in stack.roles]
    notes += check_detectors(run.config, stack.roles, stack.pixel_mm) + _annotation_notes(annotations, spaces)
    if "cells" in annotations.files and "injection" not in (*stack.roles, *annotations.files):
        notes.append(f"The annotation {annotations.files['cells'].name} is NOT used: there is no injection site.")
    slots = {section.number: stack.slot(section) for section in sections}
    tiles = sum(len(section.names) for section in sections)
    names = Names(run.output_dir, series.entities)
    return TracerJob(run, names, annotations, spaces, notes, series.source, stack, slots, tiles, nominal), sections


def _mri_jobs(run: Run, scans: Sequence[Scan], routes: Callable[[str], list[Space]]) -> list[MriJob]:
    sessions = defaultdict(list)
    for scan in sorted(scans, key=lambda scan: MRI_CONTRASTS.index(scan.contrast)):
        check_brain_size(nifti.read_grid(scan.path), scan.path)
        sessions[scan.entities.get("ses")].append(scan)
    jobs = []
    for own in sessions.values():
        entities = {key: value for key, value in own[0].entities.items() if key in ("sub", "ses")}
        spaces, annotations = routes(own[0].contrast), find_annotations(run.bids_dir, entities, "anat", MriJob.own)
        _check_spaces(nifti.read_grid(own[0].path), spaces, own[0].path)
        annotations.check(set())
        notes = _annotation_notes(annotations, spaces)
        jobs.append(MriJob(run, Names(run.output_dir, entities), annotations, spaces, notes, own))
    return jobs


def _earlier_spaces(run: Run, subject: str, jobs: Sequence[Job]) -> list[str]:
    """Spaces that an earlier run wrote and this one leaves alone."""
    current = {space.name for job in jobs for space in job.output_spaces}
    written = {path.stem.removeprefix("carry-") for path in run.records_of(subject).glob("*/carry-*.json")}
    return [
        f"Files in space {name} are from an earlier run, and may be outdated." for name in sorted(written - current)
    ]


def plan_subject(
    run: Run, library: Library, label: str, output_spaces: Sequence[str] | None
) -> tuple[SubjectPlan, list[list[Section]]]:
    """The subject's jobs, and the sections of each two-photon job."""
    library, templates = choose_templates(run, library, label, output_spaces)
    subject = index_subject(run.bids_dir, label)
    tracer = [_tracer_job(run, series, plan_routes(library, templates, "2PE")) for series in subject.series]
    jobs = [job for job, _ in tracer]
    mri = _mri_jobs(run, subject.scans, lambda contrast: plan_routes(library, templates, contrast))
    notes = [*subject.notes, *_earlier_spaces(run, label, [*jobs, *mri])]
    if not templates and output_spaces is None:
        notes.append(f"No template was found, so only native outputs are written. {HOW_TO_GET_ONE}")
    return SubjectPlan(run, label, jobs, mri, notes), [sections for _, sections in tracer]

"""Find a subject's BOLD runs, and check all that can be checked before the long work."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from bmcr_app.core.errors import InvalidDatasetError
from bmcr_app.core.geometry import Grid
from bmcr_app.fmri.design import task_regressors
from bmcr_app.fmri.seeds import Seed, choose_seeds, labelled, largest_region
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.annotations import Annotations, find_annotations
from bmcr_app.io.bids.bold import Timing, read_timing
from bmcr_app.io.bids.inheritance import applying_files, inherited_keys
from bmcr_app.io.bids.names import Names, join_entities
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.anat.acquisition import StructuralMri
from bmcr_app.workflows.atlases import own_atlases
from bmcr_app.workflows.branch import Planning, unused_annotations
from bmcr_app.workflows.func.design import TaskDesign, check_design, read_task

LOOKS_LIKE = "T2w"
"""The contrast of a template that a BOLD image is compared with."""
_ENTITIES = {"sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"}


@dataclass(frozen=True)
class BoldRun(Acquisition):
    """One run: of rest, unless it has a `task`. With `mri`, it reaches every template through that."""

    source: Path
    grid: Grid
    timing: Timing
    task: TaskDesign | None
    seeds: Sequence[Seed]
    mri: StructuralMri | None

    own: ClassVar[str] = "bold"


@dataclass(frozen=True)
class CombinedRuns(Acquisition):
    """The runs of one task and session, under a name without a run number."""

    runs: Sequence[BoldRun]

    own: ClassVar[str] = BoldRun.own


def _check_name(scan: Scan) -> None:
    plain = all(re.fullmatch("[A-Za-z0-9]+", value) for value in scan.entities.values())
    if "task" not in scan.entities or scan.entities.keys() - _ENTITIES or not plain:
        example = f"sub-{scan.entities['sub']}_task-rest_run-1_bold.nii.gz"
        raise InvalidDatasetError(f"{scan.path} is not a BIDS name. Name it like {example}.")


def _check_against_drift(run: Path, task: TaskDesign, timing: Timing, settings: FmriSettings) -> None:
    from bmcr_app.fmri.nuisance import nuisance_model

    every_volume = np.ones(timing.volumes, bool)
    drift = nuisance_model({}, (), every_volume, timing.repetition_s, (settings.high_pass_hz, 0))
    check_design(run, task.file, task_regressors(task.events, timing.times, settings), drift.matrix)


def _choose_seeds(bold: BoldRun) -> Sequence[Seed]:
    """Those asked for, else the paper's, else the largest cortical region of the first space's main atlas."""
    settings, sources = bold.run.config.fmri, own_atlases(bold)
    template = next((space.template for space in bold.spaces if space.template.atlases), None)
    main = main_atlas(template) if template else None
    main_first = sorted(sources, key=lambda name: (name != main, name))
    tables = {name: sources[name].template.label_table(name) for name in main_first}
    seeds = choose_seeds(settings.seeds, settings.seed_points, tables)
    if seeds or template is None or main is None:
        return seeds
    atlas = template.atlas(main)
    largest = largest_region(atlas.labels, template.mask("cortex"))
    return labelled([Seed(atlas.name_of(largest), atlas=main, ids=(largest,))])


def _anatomy_for(planning: Planning, scan: Scan) -> StructuralMri | None:
    """That of the run's session, or else the subject's first."""
    anatomies = [one for one in planning.acquisitions if isinstance(one, StructuralMri)]
    return min(anatomies, key=lambda mri: mri.names.entities.get("ses") != scan.entities.get("ses"), default=None)


def _plan_run(planning: Planning, scan: Scan) -> BoldRun:
    _check_name(scan)
    run, notes = planning.run, list[str]()
    grid = nifti.read_grid(scan.path)
    check_brain_size(grid, scan.path)
    where = (run.bids_dir, scan.path.parent, scan.entities)
    timing = read_timing(scan.path, *inherited_keys(*where, "bold"), notes)
    events_files = applying_files(*where, "events.tsv")
    task = read_task(events_files[-1], timing, run.config.fmri, notes) if events_files else None
    if not task and not scan.entities["task"].casefold().startswith("rest"):
        notes.append(f"{scan.path.name} has no events, so it is analysed as rest. Add its events.tsv for a task.")
    if "echo" in scan.entities:
        notes.append("Echoes are analysed one by one, not combined.")

    mri = _anatomy_for(planning, scan)
    spaces = planning.spaces_for(LOOKS_LIKE, grid, scan.path)
    annotations = find_annotations(run.bids_dir, scan.entities, "func", BoldRun.own)
    annotations.check(set())
    if mri:
        spaces = list(mri.spaces)
        others = {kind: path for kind, path in annotations.files.items() if kind != f"landmarks-{mri.own}"}
        notes += unused_annotations(replace(annotations, files=others), [])
    else:
        notes += unused_annotations(annotations, spaces)

    names = Names(run.output_dir, scan.entities)
    bold = BoldRun(run, names, annotations, spaces, notes, scan.path, grid, timing, task, (), mri)
    if task:
        _check_against_drift(scan.path, task, timing, run.config.fmri)
        return bold
    return replace(bold, seeds=_choose_seeds(bold))


def plan_bold(planning: Planning) -> Iterator[BoldRun]:
    """Each of a subject's runs."""
    return (_plan_run(planning, scan) for scan in planning.subject.recordings if scan.contrast == "bold")


def _why_not_combined(runs: Sequence[BoldRun], entities: dict[str, str]) -> str | None:
    if not runs[0].output_spaces:
        return "that needs an output space"
    if len({run.task is None for run in runs}) > 1:
        return "only some of them have events"
    if any(run.names.entities == entities for run in runs):
        return "one of them has no run number"
    return None


def plan_combined(planning: Planning) -> Iterator[CombinedRuns]:
    """Each set of runs that differ only in their number or phase encoding."""
    groups: dict[tuple[tuple[str, str], ...], list[BoldRun]] = defaultdict(list)
    for bold in (one for one in planning.acquisitions if isinstance(one, BoldRun)):
        shared = {key: value for key, value in bold.names.entities.items() if key not in ("run", "dir")}
        groups[tuple(sorted(shared.items()))].append(bold)
    for items, runs in groups.items():
        if len(runs) == 1:
            continue
        entities = dict(items)
        if reason := _why_not_combined(runs, entities):
            planning.notes.append(f"The {len(runs)} runs of {join_entities(entities)} are not combined: {reason}.")
        else:
            names = Names(planning.run.output_dir, entities)
            yield CombinedRuns(planning.run, names, Annotations(), runs[0].spaces, [], runs)

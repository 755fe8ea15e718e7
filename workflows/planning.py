"""Everything that can be checked before the long work, and the acquisitions that are found. Nothing is written here."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import MissingInputError, OutputError, UsageError
from bmcr_app.io.bids.annotations import list_annotations
from bmcr_app.io.bids.dataset import check_dataset, index_subject, raw_subjects, select_subjects
from bmcr_app.io.bids.imported_maps import find_imported_maps
from bmcr_app.io.files import read_json
from bmcr_app.spaces.templates import HOW_TO_GET_ONE, Template, TemplateLibrary
from bmcr_app.workflows.acquisition import Acquisition
from bmcr_app.workflows.branch import Planning
from bmcr_app.workflows.branches import BRANCHES
from bmcr_app.workflows.config import Config, load_config
from bmcr_app.workflows.engine import Workflow
from bmcr_app.workflows.run import Run
from bmcr_app.workflows.spaces import choose_templates
from bmcr_app.workflows.tracer.archive import stitched_series, stitched_subjects


class NoImagesError(MissingInputError):
    """They may only be archived, so whatever was made from them stays as it is."""


@dataclass(frozen=True)
class SubjectPlan:
    run: Run
    subject: str
    templates: Sequence[Template]
    acquisitions: Sequence[Acquisition]
    notes: Sequence[str]
    obsolete: Sequence[Path] = ()

    @property
    def label(self) -> str:
        return f"sub-{self.subject}"

    @property
    def all_notes(self) -> list[str]:
        """The warnings that planning has found."""
        return [*self.notes, *(note for acquisition in self.acquisitions for note in acquisition.notes)]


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


def open_run(
    bids: str | os.PathLike[str],
    out: str | os.PathLike[str],
    templates_dir: str | os.PathLike[str] | None,
    config: Config | str | os.PathLike[str] | None,
    work_dir: str | os.PathLike[str] | None,
    nprocs: int,
    device: str,
    seed: int,
) -> tuple[Run, TemplateLibrary]:
    """Check the arguments that `init_participant_wf` and `init_group_wf` share."""
    bids_dir, output_dir = Path(bids).resolve(), Path(out).resolve()
    check_dataset(bids_dir, validate=True)
    run = Run(
        bids_dir,
        output_dir,
        Path(work_dir).resolve() if work_dir else output_dir / ".work",
        config if isinstance(config, Config) else load_config(Path(config) if config else None),
        seed=seed,
        nprocs=nprocs,
        device=resolve_device(device),
    )
    check_folders(run)
    return run, TemplateLibrary.of(Path(templates_dir) if templates_dir else None, bids_dir, output_dir)


def select_participants(bids_dir: Path, output_dir: Path, wanted: Sequence[str] | None) -> list[str]:
    """A stitched subject whose whole folder is archived is taken only if it is named, or if no other is left."""
    archived = stitched_subjects(output_dir) if wanted or not raw_subjects(bids_dir) else ()
    return select_subjects(bids_dir, wanted, also=archived)


def in_work_dir(workflow: Workflow, run: Run) -> Workflow:
    """Keep nipype's own files in the work folder."""
    workflow.base_dir = str(run.work_dir)
    workflow.config["execution"]["crashdump_dir"] = str(run.work_dir / "crashes")
    return workflow


def _unclaimed_annotations(planning: Planning) -> list[str]:
    """A correction in the wrong folder, or with a misspelt sample, is seen by no branch."""
    annotations = [own for one in planning.acquisitions for own in one.all_annotations]
    seen = {path.resolve() for own in annotations for path in (*own.files.values(), *own.unused)}
    return [
        f"The annotation {path.name} is NOT used: it corrects nothing, or its name or its folder ({path.parent.name}) "
        "matches none of the subject's images."
        for path in list_annotations(planning.run.bids_dir, planning.run.output_dir, planning.subject.label)
        if path.resolve() not in seen
    ]


def plan_subject(run: Run, library: TemplateLibrary, label: str, output_spaces: Sequence[str] | None) -> SubjectPlan:
    homes = [files.space for files in find_imported_maps(run.bids_dir, label)]
    library, templates = choose_templates(run, library, label, output_spaces, homes=homes)
    subject = index_subject(run.bids_dir, label, stitched_series(run.records_of(label)))
    planning = Planning(run, subject, library, templates)
    for branch in BRANCHES:
        planning.acquisitions.extend(list(branch.plan(planning)))
    if not planning.acquisitions:
        raise NoImagesError(
            f"sub-{label} in {run.bids_dir} has no images that bmcr-app can use, such as micr/*_2PE.ome.tif or "
            f"sourcedata/sub-{label}/tissuecyte. Add them with `bmcr import`."
        )
    notes = [*planning.subject.notes, *planning.notes, *_unclaimed_annotations(planning)]
    if not templates and output_spaces is None:
        notes.append(f"No template was found, so only native outputs are written. {HOW_TO_GET_ONE}")
    return SubjectPlan(run, label, templates, planning.acquisitions, notes, planning.obsolete)
